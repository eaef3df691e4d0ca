//! What the controller and the agent both need in order to run as programs:
//! logs, probes, a careful Kubernetes client, and a clean stop.

pub mod cluster;
pub mod events;
pub mod http;
pub mod logs;
pub mod metrics;
pub mod output;
pub mod probes;
pub mod process;
pub mod watch;
