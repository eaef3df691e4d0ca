//! A Bazel workspace for testing a store as a remote cache. Its outputs are small files, a large file and a directory.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::process::{run, run_with_input};

const RULE: &str = r#"
def _impl(ctx):
    name = ctx.label.name
    out = ctx.actions.declare_directory(name) if ctx.attr.tree else ctx.actions.declare_file(name + ".out")
    ctx.actions.run_shell(outputs = [out], command = ctx.attr.script.replace("OUT", out.path))
    return [DefaultInfo(files = depset([out]))]

make = rule(implementation = _impl, attrs = {"script": attr.string(), "tree": attr.bool()})
"#;

const BUILD: &str = r#"
load(":make.bzl", "make")
[make(name = "small%d" % n, script = "seq %d 1000 >OUT" % n) for n in range(10)]
make(name = "large", script = "seq 400000 >OUT")
make(name = "tree", tree = True, script = "mkdir -p OUT/sub && seq 7 >OUT/a && seq 9 >OUT/sub/b")
platform(name = "here")
"#;

/// The number of cacheable actions in one build of the workspace.
pub const ACTIONS: usize = 12;

/// A Bazel workspace, together with the directories in which Bazel keeps its state.
pub struct Workspace {
    dir: PathBuf,
}

impl Workspace {
    /// Writes the workspace's source files below `dir`.
    pub fn new(dir: &Path) -> Self {
        let sources = dir.join("src");
        fs::create_dir_all(&sources).expect("a directory");
        for (name, text) in [("WORKSPACE", ""), ("make.bzl", RULE), ("BUILD", BUILD)] {
            fs::write(sources.join(name), text).expect("a file");
        }
        Self { dir: dir.into() }
    }

    /// Builds everything with no local state, checks the outputs, and returns the number of remote cache hits.
    pub fn build(&self, flags: &[&str]) -> usize {
        let output_base = self.dir.join("base");
        let mut command = Command::new("bazel");
        command.args(["--batch", "--nohome_rc"]);
        command.arg(format!("--output_user_root={}", self.dir.join("root").display()));
        command.arg(format!("--output_base={}", output_base.display()));
        command.args(["build", "//:all", "--spawn_strategy=local"]);
        command.args(["--platforms=//:here", "--host_platform=//:here", "--experimental_repository_disable_download"]);
        command.args(flags).current_dir(self.dir.join("src"));

        let output = run_with_input(&mut command, "");
        assert!(output.code == Some(0) && !output.stderr.contains("WARNING: Writing"), "{output:?}");
        assert_eq!([self.count_lines("large.out"), self.count_lines("tree/sub/b")], [400_000, 9]);

        // Remove the local state, so that the next build can reuse only what is in the remote cache. Bazel makes its
        // outputs read-only.
        run(Command::new("chmod").args(["-R", "u+w"]).arg(&self.dir));
        fs::remove_dir_all(output_base).expect("the output base");

        remote_cache_hits(&output.stderr)
    }

    fn count_lines(&self, output_name: &str) -> usize {
        let path = self.dir.join("src/bazel-bin").join(output_name);
        fs::read_to_string(path).expect("an output").lines().count()
    }
}

/// Reads the count from Bazel's summary, which says "12 remote cache hit", or nothing if there were no hits.
fn remote_cache_hits(stderr: &str) -> usize {
    let Some((before, _)) = stderr.split_once(" remote cache hit") else { return 0 };
    before.rsplit(' ').next().and_then(|count| count.parse().ok()).expect("a count")
}
