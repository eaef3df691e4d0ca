//! A Bazel workspace whose outputs are a small file, a large one and a directory.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::process::{feed, run};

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
pub const ACTIONS: usize = 12;

pub struct Workspace(PathBuf);

impl Workspace {
    pub fn new(dir: &Path) -> Self {
        fs::create_dir_all(dir.join("src")).expect("a directory");
        for (name, text) in [("WORKSPACE", ""), ("make.bzl", RULE), ("BUILD", BUILD)] {
            fs::write(dir.join("src").join(name), text).expect("a file");
        }
        Self(dir.into())
    }

    /// Builds from a clean slate, checks the outputs, and says how many actions were hits in the remote cache.
    pub fn build(&self, flags: &[&str]) -> usize {
        let base = self.0.join("base");
        let mut command = Command::new("bazel");
        command.args(["--batch", "--nohome_rc"]).arg(format!("--output_user_root={}", self.0.join("root").display()));
        command.arg(format!("--output_base={}", base.display())).args(["build", "//:all", "--spawn_strategy=local"]);
        command.args(["--platforms=//:here", "--host_platform=//:here", "--experimental_repository_disable_download"]);
        let output = feed(command.args(flags).current_dir(self.0.join("src")), "");
        assert!(output.code == Some(0) && !output.stderr.contains("WARNING: Writing"), "{output:?}");
        let read = |name: &str| fs::read_to_string(self.0.join("src/bazel-bin").join(name)).expect("an output");
        assert_eq!([read("large.out"), read("tree/sub/b")].map(|text| text.lines().count()), [400_000, 9]);

        run(Command::new("chmod").args(["-R", "u+w"]).arg(&self.0));
        fs::remove_dir_all(base).expect("the output base");
        let before = output.stderr.split_once(" remote cache hit").map_or("0", |(before, _)| before);
        before.rsplit(' ').next().and_then(|count| count.parse().ok()).expect("a count")
    }
}
