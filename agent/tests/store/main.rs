//! `gleaner-agent serve`, with real clients.

mod access;
mod faults;
mod formats;
mod grpc;
mod rig;
mod suite;
mod tools;
