//! Helps each program to declare its Prometheus metrics. [`crate::probes`] serves them.

use prometheus_client::registry::{Metric, Registry};

/// The labels of one series, as pairs of a name and a value.
pub type Labels = Vec<(&'static str, String)>;

/// Creates a metric, registers it under `name`, and returns a handle through which to update it.
pub fn register<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}
