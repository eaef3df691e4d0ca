//! A hook's command: an argument list, with no shell, in a process group of its own.

use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, kill_process_group, set_parent_process_death_signal, waitid,
};

use crate::config::{Action, StopSignal};

/// How much of the end of each stream is kept.
const KEPT: usize = 64 << 10;

pub struct Child {
    child: std::process::Child,
    stop_signal: Signal,
    output: Vec<u8>,
    errors: Vec<u8>,
    reaped: bool,
}

impl Child {
    pub fn start(action: &Action) -> Result<Self, String> {
        let (program, arguments) = action.command.split_first().ok_or("its command is empty")?;
        let mut command = Command::new(program);
        command.args(arguments).envs(&action.env).process_group(0);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        die_with_agent(&mut command);
        let child = command.spawn().map_err(|error| format!("cannot run {program}: {error}"))?;
        let stop_signal = if action.stop_signal == StopSignal::Interrupt { Signal::INT } else { Signal::TERM };
        let child = Self { child, stop_signal, output: Vec::new(), errors: Vec::new(), reaped: false };
        let pipes = [child.child.stdout.as_ref().map(AsFd::as_fd), child.child.stderr.as_ref().map(AsFd::as_fd)];
        pipes
            .into_iter()
            .flatten()
            .try_for_each(|pipe| rustix::io::ioctl_fionbio(pipe, true))
            .map_err(|errno| errno.to_string())?;
        Ok(child)
    }

    pub fn poll(&mut self) -> Option<Result<String, String>> {
        if !self.has_exited() {
            return None;
        }
        Some(match self.reap() {
            Ok(status) if status.success() => Ok(String::from_utf8_lossy(&self.output).into()),
            Ok(status) => {
                let errors = String::from_utf8_lossy(&self.errors[self.errors.len().saturating_sub(400)..]);
                Err(format!("{status}: {}", errors.trim()))
            }
            Err(error) => Err(error.to_string()),
        })
    }

    /// Asks it to stop, and after `grace` makes it.
    pub fn stop(&mut self, grace: Duration) {
        let deadline = Instant::now() + grace;
        if !self.reaped && kill_process_group(Pid::from_child(&self.child), self.stop_signal).is_ok() {
            while !self.has_exited() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
        let _ = self.reap();
    }

    /// Leaves it unreaped, so that its group's id cannot pass to another process.
    fn has_exited(&mut self) -> bool {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let exited = !matches!(waitid(WaitId::Pid(Pid::from_child(&self.child)), options), Ok(None));
        drain(self.child.stdout.as_mut(), &mut self.output);
        drain(self.child.stderr.as_mut(), &mut self.errors);
        exited
    }

    /// Nothing that it started may go on without the token.
    fn reap(&mut self) -> io::Result<std::process::ExitStatus> {
        if !std::mem::replace(&mut self.reaped, true) {
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        }
        self.child.wait()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.reap();
    }
}

fn drain(pipe: Option<impl Read>, kept: &mut Vec<u8>) {
    // The pipe does not block, so this ends with an error as soon as it is empty.
    let _ = pipe.map(|pipe| pipe.take(16 * KEPT as u64).read_to_end(kept));
    kept.drain(..kept.len().saturating_sub(KEPT));
}

#[allow(unsafe_code, reason = "std has no safe way to set a child's death signal")]
fn die_with_agent(command: &mut Command) {
    // SAFETY: the closure makes one system call and allocates nothing, as code between fork and exec must.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
}
