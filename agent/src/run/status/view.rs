//! What a worker tells its status about the shard.

use std::time::Instant;

use gleaner_crds::conditions::Problem;

use crate::driver::Report;
use crate::host::load::PressureMeter;

/// A shard at one moment, as its worker sees it.
pub enum ShardView<'a> {
    /// The driver has not finished its first survey, so it has nothing to report.
    FirstSurvey { opened_at: Instant, load: DiskLoad<'a> },
    Surveyed {
        report: &'a Report,
        /// Another survey is about to replace the report, so no job should be planned from it.
        is_outdated: bool,
        load: DiskLoad<'a>,
    },
    /// The shard has no driver, and cannot work.
    Stalled {
        problem: &'a Problem,
        /// A shard with a mistake in its settings still holds its path.
        holds_path: bool,
    },
}

/// The latest readings of the disks under a shard.
#[derive(Clone, Copy, Default)]
pub struct DiskLoad<'a> {
    /// The pressure from other programs, in percent.
    pub pressure: Option<f64>,
    /// The pressure that the shard's last job added, in percent.
    pub job_pressure: Option<f64>,
    pub devices: &'a [String],
}

impl<'a> DiskLoad<'a> {
    pub fn of(load: &'a PressureMeter) -> Self {
        Self { pressure: load.foreground(), job_pressure: load.job_pressure, devices: &load.disks }
    }
}
