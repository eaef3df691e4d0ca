//! The layout `ToolCache`, with the library that GitHub's `setup-*` actions use.

use std::path::Path;
use std::process::Command;

use gleaner_e2e::process::run;
use gleaner_e2e::{installed_tool, project_path};

use super::cut_offs::{
    Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle,
};
use super::registry::{Registry, padding, tar, write};
use crate::support::ScratchDir;

/// Each item is a version of a tool, with a file that the tool rarely reads.
struct ToolCache {
    registry: Registry,
}

impl ToolCache {
    fn new() -> Self {
        let registry = Registry::start();
        for item in ITEMS {
            let sources = ScratchDir::new();
            write(sources.join("tool/bin/print"), "cat \"$(dirname \"$0\")/../lib/$1\"");
            write(sources.join("tool/lib/common"), item);
            write(sources.join("tool/lib/rare"), padding(item));
            tar(&registry.dir.join(&format!("{item}.tar.gz")), &sources, "tool");
        }
        Self { registry }
    }
}

/// Each tool has a version that outlives its other one.
fn name_and_version(item: &str) -> [&'static str; 2] {
    match item {
        "kept" => ["alpha", "1.0.0"],
        "idle" => ["alpha", "2.0.0"],
        "recent" => ["beta", "1.0.0"],
        _ => ["beta", "2.0.0-rc.1"],
    }
}

impl Tool for ToolCache {
    fn layout(&self) -> &str {
        "ToolCache"
    }

    /// The name is none of the usual ones, so that only its contents can show what the cache is.
    fn cache_dir(&self) -> &str {
        "runner/tools"
    }

    fn inner_dirs(&self) -> Vec<&str> {
        vec!["runner/tools/alpha", "runner/tools/alpha/1.0.0"]
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let temp_dir = ScratchDir::new();
        let mut node = self.registry.client("node", home);
        node.env("RUNNER_TOOL_CACHE", home.join(self.cache_dir())).env("RUNNER_TEMP", temp_dir.path());
        node.arg(project_path("agent/tests/sweep/tools/setup_tool.mjs"));
        node.arg(installed_tool("node-1/node_modules/@actions/tool-cache/lib/tool-cache.js"));
        node.args(name_and_version(item)).arg(format!("{}/{item}.tar.gz", self.registry.url));

        let mut log = String::new();
        let lookup = self.registry.lookup(".tar.gz", || log = run(&mut node));
        let program = Path::new(log.lines().last().unwrap()).join("bin/print");
        let print = |file| run(Command::new("sh").arg(&program).arg(file));
        assert_eq!(print("common"), item);
        // A new copy's rare file is left unread, so that it is older than the marker and is the first to go.
        if extent == Extent::Whole && lookup == Lookup::Hit {
            assert!(print("rare") == padding(item), "{item} is damaged");
        }
        lookup
    }
}

#[test]
fn the_layout_evicts_only_the_idle() {
    assert_layout_evicts_only_the_idle(&ToolCache::new());
}

#[test]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&ToolCache::new());
}
