//! A private PostgreSQL server on loopback, which tests and benchmarks use as a source for retain.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::cache::self_signed;
use crate::process::{Daemon, preload_faketime, run, run_with_input};
use crate::relay::free_address;
use crate::wait_until;

/// The password of the user `admin`. It has characters that would need escaping in a URL.
pub const PASSWORD: &str = "p@ss word/é";

/// The user and group id that the server runs under when the test runs as root.
const NOBODY: &str = "65534";
/// The file from which libfaketime reads the offset of a server's clock.
const CLOCK_FILE: &str = "clock";

/// A running server, which is stopped when this is dropped.
pub struct Postgres {
    /// The connection URL, which does not include the password.
    pub url: String,
    server: Daemon,
    dir: TempDir,
}

/// A command for one of the server's programs. Debian keeps them off the path, and they refuse to run as root.
fn server_command(name: &str) -> Command {
    server_command_with(name, &[])
}

/// The `variables`, each as `NAME=VALUE`, are set only after the change of user.
fn server_command_with(name: &str, variables: &[String]) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let path = versions.map(|version| version.path().join("bin").join(name)).filter(|path| path.exists()).max();
    let mut command = Command::new("setpriv");
    if rustix::process::geteuid().is_root() {
        command.args([&format!("--reuid={NOBODY}"), &format!("--regid={NOBODY}"), "--clear-groups"]);
    }
    command.args(["--pdeathsig", "QUIT", "env"]).args(variables);
    command.arg(path.unwrap_or_else(|| PathBuf::from(name))).current_dir("/");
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
        Self::start_with(&[])
    }

    /// Starts a server with `settings` such as `--wal_level=logical`.
    pub fn start_with(settings: &[&str]) -> Self {
        Self::serve(Self::create_database(), settings, &[])
    }

    /// Starts a server whose wall clock is shifted by an `offset` such as `-3h`, until [`Self::shift_clock`] is called.
    pub fn start_with_clock(offset: &str) -> Self {
        let dir = Self::create_database();
        let offset_file = dir.path().join(CLOCK_FILE);
        fs::write(&offset_file, offset).expect("a file");
        let mut variables =
            vec![format!("FAKETIME_TIMESTAMP_FILE={}", offset_file.display()), "FAKETIME_NO_CACHE=1".into()];
        for (name, value) in preload_faketime(&mut Command::new("postgres")).get_envs() {
            variables.push(format!("{}={}", name.display(), value.unwrap_or_default().display()));
        }
        // A jump of the clock would otherwise look like a standby that has long been silent, and would start
        // a checkpoint that removes the log which the standby is reading.
        Self::serve(dir, &["--wal_sender_timeout=0", "--wal_keep_size=1GB"], &variables)
    }

    /// Changes the offset of a server from [`Self::start_with_clock`].
    pub fn shift_clock(&self, offset: &str) {
        let new_file = self.dir.path().join("new-clock");
        fs::write(&new_file, offset).expect("a file");
        fs::rename(new_file, self.dir.path().join(CLOCK_FILE)).expect("a rename");
    }

    fn create_database() -> TempDir {
        let dir = tempfile::tempdir().expect("a scratch directory");
        let data_dir = dir.path().join("data");
        let password_file = dir.path().join("password");
        fs::write(&password_file, PASSWORD).expect("a file");
        chown_to_server(dir.path());
        run(server_command("initdb")
            .args(["-NU", "admin", "-A", "scram-sha-256", "-E", "UTF8", "--no-locale", "--pwfile"])
            .args([&password_file, &data_dir]));
        dir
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
        Self::serve(dir, &["--ssl=on", "--ssl_cert_file=../tls.crt", "--ssl_key_file=../tls.key"], &[])
    }

    /// Turns TLS on, with a certificate for `localhost` as a plain `openssl req -x509` makes it. That certificate calls
    /// itself an authority, and has the host only in its common name.
    pub fn offer_tls(&self) {
        let request = "req -x509 -newkey rsa:2048 -nodes -keyout tls.key -out tls.crt -subj /CN=localhost";
        run(Command::new("openssl").args(request.split(' ')).current_dir(self.dir.path()));
        chown_to_server(&self.private_key());
        self.sql(
            "ALTER SYSTEM SET ssl_cert_file = '../tls.crt'; ALTER SYSTEM SET ssl_key_file = '../tls.key';
             ALTER SYSTEM SET ssl = on; SELECT pg_reload_conf()",
        );
        wait_until("TLS", || self.sql("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()") == "t");
    }

    /// The file that holds the key of the server's certificate.
    pub fn private_key(&self) -> PathBuf {
        self.dir.path().join("tls.key")
    }

    /// The file that holds the server's certificate, if it offers TLS.
    pub fn certificate(&self) -> PathBuf {
        self.dir.path().join("tls.crt")
    }

    fn serve(dir: TempDir, settings: &[&str], variables: &[String]) -> Self {
        let port = free_address().port();
        let mut command = server_command_with("postgres", variables);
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

    /// Runs `statements` in a transaction that stays open, and so keeps its locks.
    pub fn begin(&self, statements: &str) -> Transaction {
        let mut psql = self.psql().stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("psql");
        writeln!(psql.stdin.as_mut().expect("a pipe"), "BEGIN; {statements}; SELECT 'open';").expect("a live psql");
        let mut lines = BufReader::new(psql.stdout.as_mut().expect("a pipe")).lines();
        assert!(lines.any(|line| line.expect("a line") == "open"), "failed: {statements}");
        Transaction { psql }
    }

    /// Kills one of the server's processes, and waits until the server has recovered from that crash.
    pub fn crash(&self) {
        const CHECKPOINTER: &str = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'checkpointer'";
        let killed = self.sql(CHECKPOINTER);
        let pid = Pid::from_raw(killed.parse().expect("a number")).expect("a process id");
        kill_process(pid, Signal::KILL).expect("a live process");
        wait_until("recovery", || {
            let output = run_with_input(&mut self.psql(), CHECKPOINTER);
            output.code == Some(0) && ![killed.as_str(), ""].contains(&output.stdout.trim())
        });
    }
}

/// An open transaction, which is rolled back if this is dropped.
pub struct Transaction {
    psql: Child,
}

impl Transaction {
    pub fn commit(mut self) {
        writeln!(self.psql.stdin.as_mut().expect("a pipe"), "COMMIT;").expect("a live psql");
        assert!(self.psql.wait().expect("a child of ours").success());
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        // Waiting closes psql's input, at which it exits.
        let _ = self.psql.wait();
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
