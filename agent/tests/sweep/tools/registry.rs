//! A package registry on loopback, which serves static files and tells what was downloaded.

use std::ffi::OsStr;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::process::Command;

use gleaner_e2e::process::{Daemon, run};
use gleaner_e2e::project_path;

use super::cut_offs::{Lookup, isolated_command};
use crate::support::ScratchDir;

/// The length of each [`padding`].
pub const PADDING_BYTES: u64 = 128 << 10;

/// A running registry. It stops when this is dropped.
pub struct Registry {
    server: Daemon,
    /// The files that are served.
    pub dir: ScratchDir,
    /// The server's URL, with no slash at its end.
    pub url: String,
}

impl Registry {
    pub fn start() -> Self {
        Self::start_script("registry.py")
    }

    /// Starts one of the servers that are beside this file.
    pub fn start_script(name: &str) -> Self {
        let dir = ScratchDir::new();
        let mut python = Command::new("python3");
        python.arg(project_path("agent/tests/sweep/tools").join(name)).current_dir(dir.path());
        let server = Daemon::start(&mut python, dir.path(), "registry");
        let url = format!("http://{}", server.address());
        Self { server, dir, url }
    }

    /// An [`isolated_command`] whose proxy for other hosts is this server, which refuses them.
    pub fn client(&self, program: impl AsRef<OsStr>, home: &Path) -> Command {
        let mut command = isolated_command(program, home);
        command.env("https_proxy", &self.url).env("no_proxy", "127.0.0.1");
        command
    }

    /// Runs `action`, which is a miss if it downloads a file that has `pattern` in its path.
    pub fn lookup(&self, pattern: &str, action: impl FnOnce()) -> Lookup {
        let offset = self.server.log_bytes();
        action();
        let log = self.server.log_lines_from(offset);
        let is_download = |line: &str| line.contains("\"GET ") && line.contains(pattern) && line.contains("\" 200 ");
        Lookup::hit_if(!log.lines().any(is_download))
    }
}

/// Writes a file, and creates any missing parent directories.
pub fn write(path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

/// Commits the files in `dir` to a new repository there, and tags them `v1.0.0`.
pub fn publish_to_git(dir: &Path) {
    let git = |line: &str| run(isolated_command("git", dir).args(line.split(' ')).current_dir(dir));
    git("init");
    git("add .");
    git("-c user.name=test -c user.email=test@example.com commit --message first");
    git("tag v1.0.0");
}

/// Packs the files in `dir` into a new zip archive. It has no entries for directories, because Go refuses those.
pub fn zip(archive: &Path, dir: &ScratchDir) {
    fs::create_dir_all(archive.parent().unwrap()).unwrap();
    let script = "import sys, zipfile\n\
        with zipfile.ZipFile(sys.argv[1], 'w') as archive:\n    for name in sys.argv[2:]: archive.write(name)";
    run(Command::new("python3").args(["-c", script]).arg(archive).args(dir.files()).current_dir(dir.path()));
}

/// Packs the directory `top` in `dir` into a new compressed tar archive.
pub fn tar(archive: &Path, dir: &ScratchDir, top: &str) {
    fs::create_dir_all(archive.parent().unwrap()).unwrap();
    run(Command::new("tar").arg("czf").arg(archive).arg(top).current_dir(dir.path()));
}

/// Hexadecimal digits that depend on `seed`. They give an item a size that survives compression.
pub fn padding(seed: &str) -> String {
    let mut hasher = DefaultHasher::new();
    seed.hash(&mut hasher);
    let words = (0..PADDING_BYTES / 16).map(|index| {
        index.hash(&mut hasher);
        format!("{:016x}", hasher.finish())
    });
    words.collect()
}
