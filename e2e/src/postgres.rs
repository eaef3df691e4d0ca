//! A private PostgreSQL server on loopback, which tests and benchmarks use as a source for retain.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::cache::self_signed;
use crate::process::{Daemon, run, run_with_input};
use crate::relay::free_address;
use crate::wait_until;

/// The password of the user `admin`. It has characters that would need escaping in a URL.
pub const PASSWORD: &str = "p@ss word/é";

/// The user and group id that the server runs under when the test runs as root.
const NOBODY: &str = "65534";

/// A running server, which is stopped when this is dropped.
pub struct Postgres {
    /// The connection URL, which does not include the password.
    pub url: String,
    server: Daemon,
    dir: TempDir,
}

/// A command for one of the server's programs. Debian keeps them off the path, and they refuse to run as root.
fn server_command(name: &str) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let path = versions.map(|version| version.path().join("bin").join(name)).filter(|path| path.exists()).max();
    let mut command = Command::new("setpriv");
    if rustix::process::geteuid().is_root() {
        command.args([&format!("--reuid={NOBODY}"), &format!("--regid={NOBODY}"), "--clear-groups"]);
    }
    command.args(["--pdeathsig", "QUIT"]).arg(path.unwrap_or_else(|| PathBuf::from(name))).current_dir("/");
    command
}

/// Makes the server's user the owner of `dir`.
fn chown_to_server(dir: &Path) {
    if rustix::process::geteuid().is_root() {
        run(Command::new("chown").args(["-R", NOBODY]).arg(dir));
    }
}

impl Postgres {
    pub fn start() -> Self {
        let dir = tempfile::tempdir().expect("a scratch directory");
        let data_dir = dir.path().join("data");
        let password_file = dir.path().join("password");
        fs::write(&password_file, PASSWORD).expect("a file");
        chown_to_server(dir.path());
        run(server_command("initdb")
            .args(["-NU", "admin", "-A", "scram-sha-256", "-E", "UTF8", "--no-locale", "--pwfile"])
            .args([&password_file, &data_dir]));
        Self::serve(dir, &[])
    }

    /// Starts a streaming standby of this server. The standby offers TLS, with a self-signed certificate.
    pub fn standby(&self) -> Self {
        let dir = tempfile::tempdir().expect("a scratch directory");
        self_signed(dir.path());
        chown_to_server(dir.path());
        run(server_command("pg_basebackup")
            .args(["-RNc", "fast", "-d", &self.url, "-D"])
            .arg(dir.path().join("data"))
            .env("PGPASSWORD", PASSWORD));
        Self::serve(dir, &["--ssl=on", "--ssl_cert_file=../tls.crt", "--ssl_key_file=../tls.key"])
    }

    /// The file that holds a standby's certificate.
    pub fn certificate(&self) -> PathBuf {
        self.dir.path().join("tls.crt")
    }

    fn serve(dir: TempDir, settings: &[&str]) -> Self {
        let port = free_address().port();
        let mut command = server_command("postgres");
        command
            .args(["-F", "-h", "127.0.0.1", "-k", "", "-p", &port.to_string(), "-c", "autovacuum=off", "-D"])
            .arg(dir.path().join("data"))
            .args(settings);
        let server = Daemon::start(&mut command, dir.path(), "postgres");
        let postgres = Self { url: format!("postgres://admin@127.0.0.1:{port}/postgres"), server, dir };
        wait_until("PostgreSQL", || run_with_input(&mut postgres.psql(), "SELECT 1").code == Some(0));
        postgres
    }

    /// A psql command that connects to this server, prints bare values, and stops at the first error.
    pub fn psql(&self) -> Command {
        let mut command = Command::new("psql");
        command.args(["-XqAt", "-v", "ON_ERROR_STOP=1", &self.url]).env("PGPASSWORD", PASSWORD);
        command
    }

    /// Runs `statements`, which must succeed, and returns their output.
    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        run_with_input(&mut self.psql(), statements).ok().trim().into()
    }
}

impl Drop for Postgres {
    /// Asks the server to quit. Its children are in sessions of their own, so killing its process group would miss
    /// them.
    fn drop(&mut self) {
        if self.server.exited().is_none() {
            self.server.stop(Signal::QUIT);
        }
    }
}
