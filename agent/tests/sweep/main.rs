//! The drivers on real filesystems, through `gleaner-agent sweep` where that can show it,
//! and one step at a time where something has to happen in mid-job.

mod command;
mod confinement;
mod eviction;
mod filesystems;
mod hooks;
mod layouts;
mod model;
mod protection;
mod rig;
mod tools;
mod trim;
