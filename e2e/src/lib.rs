//! Real parts for tests and benchmarks: a control plane, Prometheus, disks and the built binaries.
//!
//! Everything here panics on failure, listens only on loopback, and cleans up when dropped.

pub mod bazel;
pub mod cache;
pub mod cluster;
pub mod disk;
pub mod faults;
pub mod files;
pub mod fleet;
pub mod jobs;
pub mod pool;
pub mod postgres;
pub mod process;
pub mod prometheus;
pub mod relay;
pub mod retain;
pub mod s3;

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

/// Far longer than anything takes, even on a loaded machine. Only a failing test waits this long.
const WAIT_TIMEOUT: Duration = Duration::from_secs(120);

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().expect("a runtime"));

/// Polls until `probe` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started_at = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(started_at.elapsed() < WAIT_TIMEOUT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Polls until `probe` gives `expected`, and shows what it last gave if it never does.
#[track_caller]
pub fn wait_eq<T: PartialEq<E> + Debug, E: Debug>(mut probe: impl FnMut() -> T, expected: E) {
    let started_at = Instant::now();
    while probe() != expected {
        if started_at.elapsed() > WAIT_TIMEOUT {
            return assert_eq!(probe(), expected);
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// A path in the checkout.
pub fn project_path(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// One of Gleaner's binaries, from the same profile as the running test or benchmark.
pub fn binary(name: &str) -> PathBuf {
    let running = std::env::current_exe().expect("the path of this program");
    let found = running.ancestors().skip(1).take(2).map(|dir| dir.join(name)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built: run `make test`, or `cargo build` first"))
}

/// A program from the Python environment that `deps.sh` makes.
pub fn python_tool(name: &str) -> PathBuf {
    installed_tool("python-2/bin").join(name)
}

/// A path in the directory where `deps.sh` installs the tools that are not Debian's.
pub fn installed_tool(path: &str) -> PathBuf {
    let home = || PathBuf::from(std::env::var_os("HOME").unwrap_or_default()).join(".cache");
    std::env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from).join("gleaner").join(path)
}

/// The body at a loopback URL, if it answers with success.
pub fn http_get(url: &str) -> Option<String> {
    static CLIENT: LazyLock<reqwest::Client> = LazyLock::new(|| {
        gleaner_daemon::http::client_builder(Vec::new())
            .no_proxy()
            .timeout(Duration::from_secs(10))
            .build()
            .expect("a client")
    });
    RUNTIME.block_on(async { CLIENT.get(url).send().await.ok()?.error_for_status().ok()?.text().await.ok() })
}

/// Whether the tests that need root should run. `make check` leaves them out. Otherwise CI is root, and may skip none.
pub fn is_root() -> bool {
    if std::env::var_os("GLEANER_SKIP_ROOT_TESTS").is_some() {
        return false;
    }
    let root = rustix::process::geteuid().is_root();
    assert!(root || std::env::var_os("CI").is_none(), "CI must run as root");
    if !root {
        // Straight to the stream, since the test harness hides what a passing test prints.
        let name = std::thread::current().name().unwrap_or("a test").to_string();
        let _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("skipped, as it needs root: {name}\n").as_bytes(),
        );
    }
    root
}

/// Returns from a test that needs root, if this is not.
#[macro_export]
macro_rules! needs_root {
    () => {
        if !$crate::is_root() {
            return;
        }
    };
}
