//! A process's identity, its errors and its end.

use std::error::Error;
use std::io;
use std::process::ExitCode;

use tokio::signal::unix::{SignalKind, signal};

/// A name for this process that no other shares, not even its successor in the same pod.
pub fn identity() -> String {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let host: String = host.trim().chars().take(50).collect();
    format!("{host}_{:012x}", fastrand::u64(..1 << 48))
}

/// Starts listening for SIGTERM and SIGINT now, and returns a future that waits for either.
pub fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// An error with its causes, on one line, leaving out those that it already quotes.
pub fn describe(error: &dyn Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()).map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// Ends `main`: 1 with the message on failure. A reader that stops early, such as `head`, is no failure.
pub fn exit(result: Result<ExitCode, impl AsRef<dyn Error>>) -> ExitCode {
    result.unwrap_or_else(|error| match error.as_ref().downcast_ref::<io::Error>() {
        Some(error) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        _ => {
            eprintln!("error: {}", describe(error.as_ref()));
            ExitCode::FAILURE
        }
    })
}
