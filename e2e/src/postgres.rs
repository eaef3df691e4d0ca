//! A PostgreSQL server of a test's own, on loopback.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::cache::self_signed;
use crate::process::{Daemon, feed, run};
use crate::wait_until;

pub const PASSWORD: &str = "p@ss word/é";

pub struct Postgres {
    /// With no password in it.
    pub url: String,
    server: Daemon,
    dir: TempDir,
}

/// Debian keeps the server's programs off the path, and they refuse to run as root.
fn program(name: &str) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let path = versions.map(|version| version.path().join("bin").join(name)).filter(|path| path.exists()).max();
    let mut command = Command::new("setpriv");
    if rustix::process::geteuid().is_root() {
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
    }
    command.args(["--pdeathsig", "QUIT"]).arg(path.unwrap_or_else(|| PathBuf::from(name))).current_dir("/");
    command
}

fn hand_over(dir: &Path) {
    if rustix::process::geteuid().is_root() {
        run(Command::new("chown").args(["-R", "65534"]).arg(dir));
    }
}

impl Postgres {
    pub fn start() -> Self {
        let dir = tempfile::tempdir().expect("a scratch directory");
        let (data, password) = (dir.path().join("data"), dir.path().join("password"));
        fs::write(&password, PASSWORD).expect("a file");
        hand_over(dir.path());
        run(program("initdb")
            .args(["-NU", "admin", "-A", "scram-sha-256", "-E", "UTF8", "--no-locale", "--pwfile"])
            .args([&password, &data]));
        Self::serve(dir, &[])
    }

    /// A streaming standby of this server. It offers TLS, with a certificate that nobody trusts.
    pub fn standby(&self) -> Self {
        let dir = tempfile::tempdir().expect("a scratch directory");
        self_signed(dir.path());
        hand_over(dir.path());
        run(program("pg_basebackup")
            .args(["-RNc", "fast", "-d", &self.url, "-D"])
            .arg(dir.path().join("data"))
            .env("PGPASSWORD", PASSWORD));
        Self::serve(dir, &["--ssl=on", "--ssl_cert_file=../tls.crt", "--ssl_key_file=../tls.key"])
    }

    pub fn certificate(&self) -> PathBuf {
        self.dir.path().join("tls.crt")
    }

    fn serve(dir: TempDir, settings: &[&str]) -> Self {
        let port =
            std::net::TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr()).expect("a port").port();
        let mut command = program("postgres");
        command
            .args(["-F", "-h", "127.0.0.1", "-k", "", "-p", &port.to_string(), "-c", "autovacuum=off", "-D"])
            .arg(dir.path().join("data"))
            .args(settings);
        let server = Daemon::start(&mut command, dir.path(), "postgres");
        let postgres = Self { url: format!("postgres://admin@127.0.0.1:{port}/postgres"), server, dir };
        wait_until("PostgreSQL", || feed(&mut postgres.psql(), "SELECT 1").code == Some(0));
        postgres
    }

    pub fn psql(&self) -> Command {
        let mut command = Command::new("psql");
        command.args(["-XqAt", "-v", "ON_ERROR_STOP=1", &self.url]).env("PGPASSWORD", PASSWORD);
        command
    }

    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        feed(&mut self.psql(), statements).ok().trim().into()
    }
}

impl Drop for Postgres {
    /// Its children are in sessions of their own, so it has to end them itself.
    fn drop(&mut self) {
        if self.server.exited().is_none() {
            self.server.stop(Signal::QUIT);
        }
    }
}
