//! Tests of `gleaner-agent serve`, with real clients.
//!
//! A test that needs the S3 server, moto, has `in_a_bucket` in its name. A test that needs any other program that a
//! plain Debian system lacks belongs in `tools`, unless it also needs root. `--skip in_a_bucket --skip tools::` leaves
//! out both kinds.

mod access;
mod faults;
mod formats;
mod grpc;
mod suite;
mod support;
mod tools;
