//! What the controller and the agent both need in order to run as programs. Nothing here knows Gleaner's resources.
//!
//! - [`cluster`], [`watch`] and [`events`] talk to the API server, and [`http`] to any other server.
//! - [`logs`], [`metrics`] and [`probes`] let an operator see how a running process is doing.
//! - [`output`] prints a command's result, and [`process`] names the process and ends it.

pub mod cluster;
pub mod events;
pub mod http;
pub mod logs;
pub mod metrics;
pub mod output;
pub mod probes;
pub mod process;
pub mod watch;
