//! The generic layouts and the example hook, on conda's package cache.

use std::fs;
use std::path::Path;
use std::process::Command;

use gleaner_e2e::installed_tool;
use gleaner_e2e::process::run;
use serde_json::json;

use super::CONDA_TOOLS;
use super::cut_offs::{Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm};
use super::example_hook::{ExampleHook, text_of};
use super::registry::{PADDING_BYTES, Registry, padding, write};
use crate::support::ScratchDir;

/// Each item is a package with two files, of which one is rarely read.
struct Conda {
    registry: Registry,
}

fn first_word(command: &mut Command) -> String {
    run(command).split(' ').next().unwrap().into()
}

impl Conda {
    fn new() -> Self {
        let registry = Registry::start();
        fs::create_dir(registry.dir.join("noarch")).unwrap();
        let mut packages = json!({});
        for item in ITEMS {
            let package = ScratchDir::new();
            let mut paths = Vec::new();
            for (name, text) in [("common", item.to_string()), ("rare", padding(item))] {
                write(package.join(name), &text);
                paths.push(json!({"_path": name, "path_type": "hardlink", "size_in_bytes": text.len()}));
            }
            let mut index = json!({
                "name": item, "version": "1.0", "build": "0", "build_number": 0,
                "depends": [], "noarch": "generic", "subdir": "noarch",
            });
            write(package.join("info/index.json"), index.to_string());
            write(package.join("info/paths.json"), json!({"paths": paths, "paths_version": 1}).to_string());

            let name = format!("{item}-1.0-0.tar.bz2");
            let archive = registry.dir.join("noarch").join(&name);
            run(Command::new("tar").arg("cjf").arg(&archive).args(package.files()).current_dir(package.path()));
            index["md5"] = json!(first_word(Command::new("md5sum").arg(&archive)));
            index["size"] = json!(archive.metadata().unwrap().len());
            packages[name] = index;
        }
        write(registry.dir.join("noarch/repodata.json"), json!({"packages": packages}).to_string());
        Self { registry }
    }

    fn create_environment(&self, home: &Path, item: &str, prefix: &Path) -> Lookup {
        let mut conda = self.registry.client(installed_tool(CONDA_TOOLS).join("bin/conda"), home);
        conda.env("CONDA_PKGS_DIRS", home.join(self.cache_dir())).env("CONDA_NOTIFY_OUTDATED_CONDA", "false");
        conda.args(["create", "--yes", "--override-channels", "--channel", &self.registry.url, item]);
        self.registry.lookup(".tar.bz2", || drop(run(conda.arg("--prefix").arg(prefix))))
    }
}

fn assert_holds_rare_file(prefix: &Path, item: &str) {
    assert!(fs::read_to_string(prefix.join("rare")).unwrap() == padding(item));
}

impl Tool for Conda {
    fn layout(&self) -> &str {
        "conda"
    }

    fn advice(&self) -> String {
        "`conda clean".into()
    }

    fn cache_dir(&self) -> &str {
        ".conda/pkgs"
    }

    fn inner_dirs(&self) -> Vec<&str> {
        vec![".conda/pkgs/kept-1.0-0"]
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let dir = ScratchDir::new();
        let prefix = dir.join("environment");
        let lookup = self.create_environment(home, item, &prefix);
        assert_eq!(fs::read_to_string(prefix.join("common")).unwrap(), item);
        if extent == Extent::Whole {
            assert_holds_rare_file(&prefix, item);
        }
        lookup
    }
}

#[test]
#[ignore = "needs conda"]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&Conda::new());
}

#[test]
#[ignore = "needs conda"]
fn the_example_hook_removes_the_packages_that_no_environment_has() {
    let conda = Conda::new();
    let home = ScratchDir::new();
    let cache = home.join(conda.cache_dir());
    let environment = home.join("environment");
    conda.create_environment(home.path(), "kept", &environment);
    conda.use_item(home.path(), "idle", Extent::Whole);

    let tools = installed_tool(CONDA_TOOLS);
    let replacements = [("/var/cache/conda", text_of(&cache)), ("/opt/conda", text_of(&tools)), ("1Gi", "1Ki")];
    let hook = ExampleHook::new("conda-packages", &replacements);
    hook.assert_dry_run_removes_nothing(&home);
    assert!(hook.reclaim() > PADDING_BYTES);
    assert_eq!(hook.reclaim(), 0);

    assert_holds_rare_file(&environment, "kept");
    let lookups = ["kept", "idle"].map(|item| conda.use_item(home.path(), item, Extent::Whole));
    assert_eq!(lookups, [Lookup::Hit, Lookup::Miss]);
}
