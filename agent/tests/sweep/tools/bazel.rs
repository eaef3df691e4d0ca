//! The layouts `BazelDisk` and `BazelRepository`, with Bazel 9.

use std::cell::Cell;
use std::fs;
use std::path::Path;
use std::process::Command;

use gleaner_e2e::installed_tool;
use gleaner_e2e::process::{run, run_with_input};

use super::cut_offs::{
    Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle,
};
use super::registry::{Registry, padding, write};
use super::snapshot::{pass_days, regular_files};
use super::{CONDA_TOOLS, JVM_OPTIONS};
use crate::support::{ScratchDir, directory_shard, one_week_max_age, sweep};

/// The modules that Bazel's own module depends on. The builds here need nothing from them, so they are left empty.
const BUILT_IN_DEPENDENCIES: &str =
    "apple_support buildozer platforms protobuf rules_cc rules_java rules_license rules_python rules_shell zlib";

const DISK_CACHE: &str = ".cache/bazel-disk";
const REPOSITORY_CACHE: &str = ".cache/bazel/cache/repos/v1";

/// A workspace with a running server. Each item is two files, which a build downloads and then copies.
struct Bazel {
    registry: Registry,
    /// It holds the workspace and the output base, which are not in the home directory.
    dir: ScratchDir,
    layout: &'static str,
    digest_function: &'static str,
    is_reproducible: bool,
    /// It changes the repositories' attributes from one run to the next, so that Bazel fetches them again.
    run_count: Cell<u32>,
}

impl Bazel {
    fn new(layout: &'static str) -> Self {
        let registry = Registry::start();
        let dir = ScratchDir::new();
        let mut build_file = "load(':rules.bzl', 'copy')\nplatform(name = 'here')\n".to_string();
        for name in ITEMS.into_iter().flat_map(|item| targets(item, Extent::Whole)) {
            write(registry.dir.join(&name), padding(&name));
            build_file += &format!("copy(name = '{name}', src = '@{name}//:text')\n");
        }
        write(dir.join("workspace/BUILD"), build_file);
        write(dir.join("workspace/rules.bzl"), include_str!("bazel_rules.bzl"));
        for module in BUILT_IN_DEPENDENCIES.split(' ') {
            write(dir.join(&format!("modules/{module}/MODULE.bazel")), format!("module(name = '{module}')"));
        }
        Self { registry, dir, layout, digest_function: "sha256", is_reproducible: false, run_count: Cell::new(0) }
    }

    fn command(&self, subcommand: &str) -> Command {
        let tools = installed_tool(CONDA_TOOLS);
        // conda-forge's `bazel` is a script that allows no server. Its helpers find their libraries only from this root.
        let mut bazel = self.registry.client(tools.join("bin/bazel-real"), self.dir.path());
        bazel.arg(format!("--output_user_root={}", tools.join("share/bazel").display()));
        bazel.arg(format!("--output_base={}", self.dir.join("output").display()));
        bazel.arg(format!("--digest_function={}", self.digest_function));
        bazel.args(JVM_OPTIONS.split(' ').map(|option| format!("--host_jvm_args={option}")));
        bazel.args(["--ignore_all_rc_files", "--max_idle_secs=120", subcommand]);
        bazel.env("JAVA_HOME", tools.join("lib/jvm")).current_dir(self.dir.join("workspace"));
        bazel
    }

    fn write_module_file(&self, names: &[String]) {
        let mut text = "download = use_repo_rule('//:rules.bzl', 'download')\n".to_string();
        for module in BUILT_IN_DEPENDENCIES.split(' ') {
            text += &format!("local_path_override(module_name = '{module}', path = '../modules/{module}')\n");
        }
        let reproducible = if self.is_reproducible { "True" } else { "False" };
        for name in names {
            let sum = run(Command::new("sha256sum").arg(self.registry.dir.join(name)));
            text += &format!(
                "download(name = '{name}', url = '{}/{name}', sha256 = '{}', reproducible = {reproducible}, run = {})\n",
                self.registry.url,
                &sum[..64],
                self.run_count.get(),
            );
        }
        write(self.dir.join("workspace/MODULE.bazel"), text);
    }

    /// Builds the targets from no outputs, and says whether the cache under test had what they need.
    fn build(&self, home: &Path, names: &[String]) -> Lookup {
        self.write_module_file(names);
        let outputs = self.dir.join("workspace/bazel-bin");
        for name in names {
            let _ = fs::remove_file(outputs.join(format!("{name}.out")));
        }
        let mut bazel = self.command("build");
        bazel.args(["--platforms=//:here", "--host_platform=//:here", "--incompatible_autoload_externally="]);
        bazel.args(["--spawn_strategy=local", "--lockfile_mode=off", &format!("--registry={}", self.registry.url)]);
        let cache = home.join(self.cache_dir());
        match self.layout {
            "BazelDisk" => bazel.arg(format!("--disk_cache={}", cache.display())).arg("--repository_cache="),
            _ => bazel.arg(format!("--repository_cache={}", cache.display())),
        };
        bazel.args(names.iter().map(|name| format!("//:{name}")));

        let mut log = String::new();
        let download = self.registry.lookup("GET /", || {
            let output = run_with_input(&mut bazel, "");
            assert_eq!(output.code, Some(0), "{output:?}");
            log = output.stderr;
        });
        for name in names {
            assert!(fs::read_to_string(outputs.join(format!("{name}.out"))).unwrap() == padding(name), "{name}");
        }
        match self.layout {
            "BazelDisk" => Lookup::hit_if(log.contains(&format!("{} disk cache hit", names.len()))),
            _ => download,
        }
    }
}

fn targets(item: &str, extent: Extent) -> Vec<String> {
    match extent {
        Extent::Part => vec![item.into()],
        Extent::Whole => vec![item.into(), format!("{item}_rare")],
    }
}

impl Tool for Bazel {
    fn layout(&self) -> &str {
        self.layout
    }

    fn cache_dir(&self) -> &str {
        if self.layout == "BazelDisk" { DISK_CACHE } else { REPOSITORY_CACHE }
    }

    fn settings(&self) -> Vec<(&str, String)> {
        vec![(".bazelrc", "build --keep_going".into())]
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        self.run_count.update(|count| count + 1);
        self.build(home, &targets(item, extent))
    }
}

impl Drop for Bazel {
    fn drop(&mut self) {
        run_with_input(&mut self.command("shutdown"), "");
        // Bazel makes read-only directories, which only root can empty as they are.
        run_with_input(Command::new("chmod").args(["-R", "u+w"]).arg(self.dir.path()), "");
    }
}

#[test]
#[ignore = "needs Bazel 9"]
fn the_disk_layout_evicts_only_the_idle() {
    // Every function but the oldest three has a directory of its own.
    for digest_function in ["sha256", "blake3"] {
        let mut bazel = Bazel::new("BazelDisk");
        bazel.digest_function = digest_function;
        assert_layout_evicts_only_the_idle(&bazel);
    }
}

#[test]
#[ignore = "needs Bazel 9"]
fn the_repository_layout_evicts_only_the_idle() {
    assert_layout_evicts_only_the_idle(&Bazel::new("BazelRepository"));
}

#[test]
#[ignore = "needs Bazel 9"]
fn generic_layouts_do_no_harm() {
    for layout in ["BazelDisk", "BazelRepository"] {
        assert_generic_layouts_do_no_harm(&Bazel::new(layout));
    }
}

#[test]
#[ignore = "needs Bazel 9"]
fn the_repositories_that_an_output_base_links_to_are_kept() {
    let home = ScratchDir::new();
    let mut bazel = Bazel::new("BazelRepository");
    bazel.is_reproducible = true;
    let names = targets("kept", Extent::Whole);
    assert_eq!(bazel.build(home.path(), &names), Lookup::Miss);
    let cache = home.join(REPOSITORY_CACHE);
    let contents = regular_files(&cache.join("contents"));
    assert!(contents.iter().any(|file| file.ends_with("text")), "{contents:#?}");
    pass_days(home.path(), 30);

    for dir in
        contents.iter().filter(|file| file.ends_with("text")).take(1).flat_map(|file| file.ancestors().skip(2).take(3))
    {
        for layout in ["Files", "Trees"] {
            sweep(directory_shard(dir, layout, one_week_max_age()));
        }
    }
    let summary = sweep(directory_shard(&cache, "BazelRepository", one_week_max_age()));
    assert_eq!(summary["unrecognizedBytes"], 0);
    assert_eq!(regular_files(&cache), contents);
    assert_eq!(bazel.build(home.path(), &names), Lookup::Hit);
}
