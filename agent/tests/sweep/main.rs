//! Tests of the drivers on real filesystems. They run `gleaner-agent sweep` where that can show the behaviour, and
//! run a driver one step at a time where something has to happen in the middle of a job.
//!
//! A test that needs a program that a plain Debian system lacks belongs in `tools`, unless it also needs root.
//! `--skip tools::` leaves those tests out.

mod command;
mod confinement;
mod empty_dirs;
mod eviction;
mod filesystems;
mod hooks;
mod layouts;
mod model;
mod mounts;
mod open_files;
mod overlay;
mod package_caches;
mod protection;
mod quotas;
mod revisions;
mod scan;
mod shared_files;
mod support;
mod tools;
mod trim;
mod wrong_layout;
