//! The layout `BazelDisk`, with the Bazel 4 that Debian has.

use std::fs;
use std::process::Command;

use gleaner_e2e::files;
use gleaner_e2e::process::{run, run_with_input};

use super::project::Project;

#[test]
fn an_idle_entry_goes_and_a_used_one_is_still_a_hit() {
    let rule = "def _impl(ctx):\n    out = ctx.actions.declare_file(ctx.label.name + '.out')\n    \
        ctx.actions.run_shell(outputs = [out], command = 'seq 1000 | sed s/^/%s/ >%s' % (ctx.label.name, out.path))\n    \
        return [DefaultInfo(files = depset([out]))]\nmake = rule(implementation = _impl)\n";
    let build_file = "load(':make.bzl', 'make')\nmake(name = 'stale')\nmake(name = 'kept')\nplatform(name = 'here')\n";
    let project = Project::new(&[("src/WORKSPACE", ""), ("src/make.bzl", rule), ("src/BUILD", build_file)]);
    let bazel = |line: &str| {
        let root = project.work_dir.join("root");
        let mut command =
            project.command(&format!("bazel --batch --nohome_rc --output_user_root={} {line}", root.display()));
        let output = run_with_input(command.current_dir(project.work_dir.join("src")), "");
        assert_eq!(output.code, Some(0), "{output:?}");
        output.stderr
    };
    let build = |name: &str| {
        let _ = fs::remove_file(project.work_dir.join(&format!("src/bazel-bin/{name}.out")));
        let flags = "--spawn_strategy=local --platforms=//:here --host_platform=//:here --experimental_repository_disable_download";
        let stderr = bazel(&format!("build {flags} --disk_cache={} //:{name}", project.cache.path().display()));
        stderr.contains("cache hit")
    };
    // Debian's Bazel 4 is too old to mark its hits, so here it is the later write that saves an entry.
    assert!(!build("stale"));
    files::set_age_recursively(project.cache.path(), 30);
    assert!(!build("kept"));
    project.assert_sweep_evicts_stale("BazelDisk", build);
    run(Command::new("chmod").args(["-R", "u+w"]).arg(project.work_dir.path()));
}
