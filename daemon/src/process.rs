//! Names a process, waits for the signal to stop it, and turns its last error into a message and an exit code.

use std::error::Error;
use std::process::ExitCode;
use std::{fs, io};

use tokio::signal::unix::{SignalKind, signal};

/// How much of the host's name goes into an identity. With the suffix, it fits the 64 characters of `status.agent`.
const MAX_HOSTNAME_CHARS: usize = 50;
/// The size of an identity's random suffix, which is written as twelve hex digits.
const SUFFIX_BITS: u32 = 48;

/// Makes a name for this process that no other shares, not even its successor in the same pod.
/// Each call gives a new name.
pub fn new_identity() -> String {
    let hostname = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let hostname: String = hostname.trim().chars().take(MAX_HOSTNAME_CHARS).collect();
    let suffix = fastrand::u64(..1 << SUFFIX_BITS);
    format!("{hostname}_{suffix:012x}")
}

/// Starts listening for SIGTERM and SIGINT at once, and returns a future that waits for either.
pub fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Writes an error and its chain of causes on one line. A cause that the text already quotes is left out.
pub fn error_chain(error: &dyn Error) -> String {
    let mut text = error.to_string();
    let mut next_cause = error.source();
    while let Some(cause) = next_cause {
        let cause_text = cause.to_string();
        if !text.contains(&cause_text) {
            text = format!("{text}: {cause_text}");
        }
        next_cause = cause.source();
    }
    text
}

/// Turns the result of a program into the exit code for `main`. An error is printed, and gives the code 1.
pub fn exit_code(result: Result<ExitCode, impl AsRef<dyn Error>>) -> ExitCode {
    let error = match &result {
        Ok(code) => return *code,
        Err(error) => error.as_ref(),
    };

    // A reader that stops early, such as `head`, is not a failure.
    let is_broken_pipe =
        error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe);
    if is_broken_pipe {
        return ExitCode::SUCCESS;
    }

    eprintln!("error: {}", error_chain(error));
    ExitCode::FAILURE
}
