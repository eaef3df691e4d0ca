//! Runs a hook's command: a program and its arguments, with no shell.
//!
//! The command gets a process group of its own, so that everything it starts can be stopped with it.

use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::io::{Errno, ioctl_fionbio};
use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, kill_process_group, set_parent_process_death_signal, waitid,
};

use super::error::{ActionError, ActionResult};
use crate::config::{Action, StopSignal};

/// How much is kept of the end of standard output, and of standard error.
const MAX_OUTPUT_BYTES: usize = 64 << 10;
/// How much is read from a pipe at one time, so that a command that never stops writing cannot hold up the agent.
const MAX_BYTES_PER_READ: u64 = 16 * MAX_OUTPUT_BYTES as u64;
/// How much of the end of standard error is quoted when a command fails.
const MAX_EXCERPT_BYTES: usize = 400;
/// How often a command that was asked to stop is checked.
const STOP_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A command that has been started. Dropping it kills its process group.
pub struct RunningCommand {
    child: Child,
    stop_signal: Signal,
    stdout: Vec<u8>,
    stderr: Vec<u8>,
    /// Once the child is reaped, its group's ID may belong to another process and must not be signalled.
    is_reaped: bool,
}

impl RunningCommand {
    pub fn start(action: &Action) -> Result<Self, ActionError> {
        let (program, arguments) = action.command.split_first().ok_or(ActionError::EmptyCommand)?;
        let mut command = Command::new(program);
        command.args(arguments).envs(&action.env).process_group(0);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        kill_when_agent_dies(&mut command);
        let child = command.spawn().map_err(|cause| ActionError::Spawn { program: program.clone(), cause })?;

        let stop_signal = match action.stop_signal {
            StopSignal::Interrupt => Signal::INT,
            StopSignal::Terminate => Signal::TERM,
        };
        let running = Self { child, stop_signal, stdout: Vec::new(), stderr: Vec::new(), is_reaped: false };
        running.make_pipes_nonblocking().map_err(ActionError::Pipe)?;
        Ok(running)
    }

    fn make_pipes_nonblocking(&self) -> Result<(), Errno> {
        if let Some(stdout) = &self.child.stdout {
            ioctl_fionbio(stdout, true)?;
        }
        if let Some(stderr) = &self.child.stderr {
            ioctl_fionbio(stderr, true)?;
        }
        Ok(())
    }

    /// Returns the command's result if it has exited, without waiting for it.
    pub fn poll(&mut self) -> Option<ActionResult> {
        if self.poll_exit() { Some(self.collect_result()) } else { None }
    }

    fn collect_result(&mut self) -> ActionResult {
        let status = self.kill_and_reap().map_err(ActionError::Wait)?;
        if !status.success() {
            let excerpt_start = self.stderr.len().saturating_sub(MAX_EXCERPT_BYTES);
            let stderr_excerpt = String::from_utf8_lossy(&self.stderr[excerpt_start..]).trim().to_owned();
            return Err(ActionError::CommandFailed { status, stderr_excerpt });
        }
        Ok(String::from_utf8_lossy(&self.stdout).into_owned())
    }

    /// Sends the command its stop signal, and kills it if it is still running after `grace`.
    pub fn stop(&mut self, grace: Duration) {
        let deadline = Instant::now() + grace;
        if !self.is_reaped && kill_process_group(self.pid(), self.stop_signal).is_ok() {
            while !self.poll_exit() && Instant::now() < deadline {
                std::thread::sleep(STOP_POLL_INTERVAL);
            }
        }
        let _ = self.kill_and_reap();
    }

    /// Reads the command's pending output, and returns whether it has exited.
    ///
    /// The child is left unreaped, so that its group's ID cannot pass to another process.
    fn poll_exit(&mut self) -> bool {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let is_running = matches!(waitid(WaitId::Pid(self.pid()), options), Ok(None));
        // The pipes are read after the check, so that the last output of a command that has exited is not missed.
        if let Some(pipe) = &mut self.child.stdout {
            read_pending(pipe, &mut self.stdout);
        }
        if let Some(pipe) = &mut self.child.stderr {
            read_pending(pipe, &mut self.stderr);
        }
        !is_running
    }

    /// Kills the whole process group, and waits for the command itself.
    ///
    /// The group is killed even after a normal exit, since nothing that the command started may outlive the token.
    fn kill_and_reap(&mut self) -> io::Result<ExitStatus> {
        if !self.is_reaped {
            self.is_reaped = true;
            let _ = kill_process_group(self.pid(), Signal::KILL);
        }
        self.child.wait()
    }

    /// The command's process ID, which is also the ID of its group.
    fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }
}

impl Drop for RunningCommand {
    fn drop(&mut self) {
        let _ = self.kill_and_reap();
    }
}

/// Appends what is waiting in `pipe` to `output`, and then keeps only the end of `output`.
fn read_pending(pipe: impl Read, output: &mut Vec<u8>) {
    // The pipe does not block, so the read ends with an error as soon as the pipe is empty.
    let _ = pipe.take(MAX_BYTES_PER_READ).read_to_end(output);
    let excess = output.len().saturating_sub(MAX_OUTPUT_BYTES);
    output.drain(..excess);
}

#[allow(unsafe_code, reason = "std has no safe way to set a child's death signal")]
fn kill_when_agent_dies(command: &mut Command) {
    // SAFETY: the closure makes one system call and allocates nothing, as code between fork and exec must.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
}
