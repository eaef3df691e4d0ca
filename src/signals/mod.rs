//! How busy each node is, according to Prometheus.

mod client;
mod queries;
mod readings;

pub use client::{Prometheus, PrometheusOptions};
pub use queries::{Answers, Failure, Queries};
pub use readings::{NodeIndex, Readings};
