//! The built binaries against a real API server. Each test has a control plane of its own.

mod admission;
mod chart;
mod disks;
mod faults;
mod hooks;
mod leases;
mod ownership;
mod policies;
mod pools;
mod retain;
mod scheduling;
mod signals;
mod stores;
