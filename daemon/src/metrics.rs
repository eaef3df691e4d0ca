//! Registering metrics.

use prometheus_client::registry::{Metric, Registry};

pub type Labels = Vec<(&'static str, String)>;

/// Makes a metric, and registers it.
pub fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}
