//! Measures the pressure on the disks under a shard, from the kernel's own counters.
//!
//! The counters only ever grow, so each measurement covers a *window*: the time since the previous sample.
//! [`PressureMeter`] keeps the pressure that other programs cause, the *foreground*, apart from what the shard's own jobs add.

mod sample;

use std::time::{Duration, Instant};

use gleaner_crds::shard::HotWhen;

use super::disks::disks_under;
use super::mounts::Mount;
use sample::Sample;

/// The counters tick in milliseconds, so a shorter window would be mostly noise.
const MIN_WINDOW: Duration = Duration::from_millis(100);

/// Measures the pressure on one shard's disks. A pressure is in percent, and is `None` where the kernel shows neither
/// the disks nor pressure stall information (PSI).
#[derive(Debug)]
pub struct PressureMeter {
    /// The kernel's names for the disks under the shard. If this is empty, the node's busiest disk is measured.
    pub disks: Vec<String>,
    /// Whether the shard is on a filesystem in memory, whose pressure is always zero.
    is_in_memory: bool,
    hot_when: HotWhen,
    /// The counters at the start of the current window.
    window_start: Sample,
    foreground: Option<f64>,
    foreground_measured_at: Instant,
    /// The pressure that the shard's last job added to the foreground.
    pub job_pressure: Option<f64>,
}

impl PressureMeter {
    /// Starts the first window. `mount` is `None` for a shard that has no path.
    pub fn new(mount: Option<&Mount>, hot_when: HotWhen) -> Self {
        let disks = mount.map(disks_under).unwrap_or_default();
        let is_in_memory = mount.is_some_and(|mount| matches!(mount.fs_type.as_str(), "tmpfs" | "ramfs"));
        let window_start = Sample::take(&disks);
        Self {
            disks,
            is_in_memory,
            hot_when,
            window_start,
            foreground: None,
            foreground_measured_at: Instant::now(),
            job_pressure: None,
        }
    }

    /// The pressure in the latest window during which the shard ran no job.
    pub fn foreground(&self) -> Option<f64> {
        self.foreground
    }

    /// How long ago [`PressureMeter::foreground`] was measured.
    pub fn foreground_age(&self) -> Duration {
        self.foreground_measured_at.elapsed()
    }

    /// Ends a window during which the shard ran no job. Returns its pressure, which becomes the foreground.
    /// This sleeps if the window is still too short to measure.
    pub fn measure_foreground(&mut self) -> Option<f64> {
        self.foreground = self.end_window();
        self.foreground_measured_at = Instant::now();
        self.foreground
    }

    /// Ends a window during which the shard ran a job. Returns its pressure, the job's part included.
    /// This sleeps if the window is still too short to measure.
    pub fn measure_with_job(&mut self) -> Option<f64> {
        let total = self.end_window();
        self.job_pressure = match (total, self.foreground) {
            (Some(total), Some(foreground)) => Some((total - foreground).max(0.0)),
            _ => None,
        };
        total
    }

    /// Ends the window in which a job ended, so that this job's I/O is no reason to refuse the next job.
    pub fn job_ended(&mut self) {
        if self.window_length() >= 2 * MIN_WINDOW {
            self.measure_with_job();
        }
        self.restart_window();
    }

    /// Starts a new window without measuring the current one.
    pub fn restart_window(&mut self) {
        self.window_start = Sample::take(&self.disks);
    }

    /// How long the current window has been open.
    pub fn window_length(&self) -> Duration {
        self.window_start.taken_at.elapsed()
    }

    /// Waits until the current window is long enough, returns its pressure, and starts the next.
    fn end_window(&mut self) -> Option<f64> {
        std::thread::sleep(MIN_WINDOW.saturating_sub(self.window_length()));
        let window_end = Sample::take(&self.disks);
        let pressure =
            if self.is_in_memory { Some(0.0) } else { window_end.pressure_since(&self.window_start, self.hot_when) };
        self.window_start = window_end;
        pressure
    }
}
