//! Child processes: those that run to their end, and servers that end with the test.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde_json::Value;

use crate::{http_get, wait_for};

#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).expect("JSON on standard output")
    }
}

/// Runs `command` to its end, with `input` on its standard input.
#[track_caller]
pub fn feed(command: &mut Command, input: impl AsRef<[u8]>) -> Output {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let _may_not_read = child.stdin.take().expect("a pipe").write_all(input.as_ref());
    let output = child.wait_with_output().expect("the command's output");
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Output { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

/// Runs `command`, which must succeed, and returns its output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    feed(command, "").ok()
}

/// A server. It and its children are killed when this is dropped, and its log is shown if the test has failed.
pub struct Daemon {
    child: Child,
    log: PathBuf,
}

impl Daemon {
    #[track_caller]
    pub fn start(command: &mut Command, dir: &Path, name: &str) -> Self {
        let log =
            (0..).map(|run| dir.join(format!("{name}-{run}.log"))).find(|path| !path.exists()).expect("a free name");
        let file = File::create(&log).expect("a log file");
        command.stdin(Stdio::null()).stdout(file.try_clone().expect("a log file")).stderr(file).process_group(0);
        end_with_test(command);
        Self { child: command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")), log }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).expect("a live process");
    }

    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("a child of ours")
    }

    /// Sends `signal` and waits for the end.
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        wait_for("a process to end", || self.exited())
    }

    /// The address that it has logged, after being told to listen on port 0.
    pub fn address(&self) -> String {
        let bound = |line: &str| {
            let (_, rest) = line.split_once("address=").or(line.split_once("\"address\":\""))?;
            let address: String = rest.chars().take_while(|c| c.is_ascii_digit() || ".:".contains(*c)).collect();
            Some(address).filter(|address| address.contains(':') && !address.ends_with(":0"))
        };
        wait_for("a server to listen", || self.log().lines().find_map(bound))
    }

    /// The first value of a field in its log.
    pub fn logged(&self, field: &str) -> Option<String> {
        Some(self.log().split_once(&format!("\"{field}\":\""))?.1.split_once('"')?.0.into())
    }

    pub fn get(&self, path: &str) -> Option<String> {
        http_get(&format!("http://{}{path}", self.address()))
    }

    /// The sum of the series of one metric whose labels hold `label`.
    pub fn metric(&self, name: &str, label: &str) -> f64 {
        let text = self.get("/metrics").unwrap_or_default();
        let series = text
            .lines()
            .filter_map(|line| line.strip_prefix(name))
            .filter(|rest| rest.starts_with(['{', ' ']) && rest.contains(label));
        series.filter_map(|rest| rest.rsplit(' ').next()?.parse::<f64>().ok()).sum()
    }

    /// A field of `/proc/PID/status` that is in kB, in bytes.
    pub fn memory(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).expect("a live process");
        let line = status.lines().find_map(|line| line.strip_prefix(field)).expect("a known field");
        line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<u64>().expect("a number") * 1024
    }

    /// User and system time so far, in seconds.
    pub fn cpu(&self) -> f64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id())).expect("a live process");
        let fields = stat.rsplit_once(") ").expect("a stat line").1.split(' ');
        fields.skip(11).take(2).map(|ticks| ticks.parse::<f64>().expect("a number")).sum::<f64>() / 100.0
    }
}

/// In a group of its own, a server would not hear the Ctrl-C that ends the test.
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
            let tail: Vec<&str> = log.lines().rev().take(25).collect();
            eprintln!("--- {}", self.log.display());
            tail.into_iter().rev().for_each(|line| eprintln!("{line}"));
        }
    }
}
