//! Child processes: commands that run to completion, and servers that are killed when the test ends.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde_json::Value;

use crate::{http_get, wait_for};

/// How many lines from the end of each server's log a failed test prints.
const LOG_TAIL_LINES: usize = 25;

/// The unit of the CPU times in `/proc/PID/stat`.
const CLOCK_TICKS_PER_SECOND: f64 = 100.0;

/// The position of `utime` among the fields of `/proc/PID/stat` that follow the program's name. `stime` comes next.
const UTIME_FIELD: usize = 11;

/// The result of a command that has ended.
#[derive(Debug)]
pub struct Output {
    /// The exit code, or `None` if a signal ended the command.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Asserts that the command succeeded, and returns its standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Asserts that the command succeeded, and parses its standard output.
    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).expect("JSON on standard output")
    }
}

/// Runs `command` to its end, with `input` on its standard input.
#[track_caller]
pub fn run_with_input(command: &mut Command, input: impl AsRef<[u8]>) -> Output {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    // The write fails if the command exits without reading its input, which a command is free to do.
    let _ = child.stdin.take().expect("a pipe").write_all(input.as_ref());
    let output = child.wait_with_output().expect("the command's output");
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Output { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

/// Runs `command`, which must succeed, and returns its output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    run_with_input(command, "").ok()
}

/// Preloads libfaketime into `command`. The caller sets the variable that gives the clock's offset.
///
/// Only the wall clock is then wrong, as on a real machine: the monotonic clock and files' timestamps stay true.
pub fn preload_faketime(command: &mut Command) -> &mut Command {
    let library = run(Command::new("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"]));
    command.env("LD_PRELOAD", library.trim()).env("FAKETIME_DONT_FAKE_MONOTONIC", "1").env("NO_FAKE_STAT", "1")
}

/// A server. It and its children are killed when this is dropped, and its log is shown if the test has failed.
pub struct Daemon {
    child: Child,
    log_file: PathBuf,
}

impl Daemon {
    /// Starts `command` in a process group of its own. Its output goes to a new file `{name}-N.log` in `log_dir`.
    #[track_caller]
    pub fn start(command: &mut Command, log_dir: &Path, name: &str) -> Self {
        let mut candidates = (0..).map(|number| log_dir.join(format!("{name}-{number}.log")));
        let log_file = candidates.find(|path| !path.exists()).expect("a free name");
        let file = File::create(&log_file).expect("a log file");

        command.stdin(Stdio::null()).stdout(file.try_clone().expect("a log file")).stderr(file).process_group(0);
        end_with_test(command);
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self { child, log_file }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// Everything that the server has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log_file).unwrap_or_default()).into_owned()
    }

    /// How long the log is now.
    pub fn log_bytes(&self) -> u64 {
        self.log_file.metadata().expect("a log file").len()
    }

    /// The log from byte `offset` to the end of its last whole line.
    pub fn log_lines_from(&self, offset: u64) -> String {
        let mut file = File::open(&self.log_file).expect("a log file");
        file.seek(SeekFrom::Start(offset)).expect("a log file");
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).expect("a log file");
        let whole_lines = bytes.iter().rposition(|byte| *byte == b'\n').map_or(0, |newline| newline + 1);
        String::from_utf8_lossy(&bytes[..whole_lines]).into_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).expect("a live process");
    }

    /// The server's exit status, or `None` while it runs.
    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("a child of ours")
    }

    /// Sends `signal` and waits for the server to exit.
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        wait_for("a process to end", || self.exited())
    }

    /// Waits until a server that was told to listen on port 0 logs its real address, and returns that `IP:PORT`.
    pub fn address(&self) -> String {
        wait_for("a server to listen", || self.log().lines().find_map(bound_address))
    }

    /// The first value of a string field in the server's JSON log.
    pub fn logged(&self, field: &str) -> Option<String> {
        let log = self.log();
        let (_, rest) = log.split_once(&format!("\"{field}\":\""))?;
        let (value, _) = rest.split_once('"')?;
        Some(value.into())
    }

    /// Fetches `path` from the server's [address](Self::address). Returns `None` unless the request succeeds.
    pub fn get(&self, path: &str) -> Option<String> {
        http_get(&format!("http://{}{path}", self.address()))
    }

    /// The sum of those series of the metric `name` whose labels contain the text `label`.
    ///
    /// Panics if there are none, so that a misspelt or unexported metric cannot pass for a zero.
    #[track_caller]
    pub fn metric(&self, name: &str, label: &str) -> f64 {
        let Some(sum) = self.find_metric(name, label) else {
            panic!("the server exports no series of {name} with the label {label:?}: use wait_for_metric if one is due")
        };
        sum
    }

    /// Like [`Self::metric`], for a series that may not have appeared yet.
    #[track_caller]
    pub fn wait_for_metric(&self, name: &str, label: &str) -> f64 {
        wait_for(&format!("a series of {name} with the label {label:?}"), || self.find_metric(name, label))
    }

    /// Like [`Self::metric`], but returns `None` if there is no such series or the server does not answer.
    pub fn find_metric(&self, name: &str, label: &str) -> Option<f64> {
        let text = self.get("/metrics")?;
        let series = text
            .lines()
            .filter_map(|line| line.strip_prefix(name))
            .filter(|rest| rest.starts_with(['{', ' ']) && rest.contains(label));
        let values = series.filter_map(|rest| rest.rsplit(' ').next()?.parse::<f64>().ok());
        values.reduce(|sum, value| sum + value)
    }

    /// The most memory that the server has had resident, in bytes.
    pub fn peak_memory_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).expect("a live process");
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM")).expect("a known field");
        let kib: u64 = line.trim_matches(|c: char| !c.is_ascii_digit()).parse().expect("a number");
        kib * 1024
    }

    /// The user and system time that the server has used so far.
    pub fn cpu_seconds(&self) -> f64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id())).expect("a live process");
        let (_, fields) = stat.rsplit_once(") ").expect("a stat line");
        let times = fields.split(' ').skip(UTIME_FIELD).take(2);
        let ticks: f64 = times.map(|ticks| ticks.parse::<f64>().expect("a number")).sum();
        ticks / CLOCK_TICKS_PER_SECOND
    }
}

/// The `IP:PORT` in a line of a text or JSON log. An address with port 0 is only the one that was asked for.
fn bound_address(line: &str) -> Option<String> {
    let (_, rest) = line.split_once("address=").or(line.split_once("\"address\":\""))?;
    let address: String = rest.chars().take_while(|c| c.is_ascii_digit() || ".:".contains(*c)).collect();
    let has_real_port = address.contains(':') && !address.ends_with(":0");
    has_real_port.then_some(address)
}

/// Has the kernel stop the server when the test dies. In a process group of its own, the server does not receive the
/// Ctrl-C that ends the test.
#[allow(unsafe_code, reason = "std has no safe way to set a child's death signal")]
fn end_with_test(command: &mut Command) {
    // SAFETY: the closure makes one system call and allocates nothing, as code between fork and exec must.
    unsafe { command.pre_exec(|| Ok(rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?)) };
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if self.exited().is_none() {
            let _ = kill_process_group(self.pid(), Signal::KILL);
            let _ = self.child.wait();
        }
        if std::thread::panicking() {
            let log = self.log();
            let tail: Vec<&str> = log.lines().rev().take(LOG_TAIL_LINES).collect();
            eprintln!("--- {}", self.log_file.display());
            for line in tail.into_iter().rev() {
                eprintln!("{line}");
            }
        }
    }
}
