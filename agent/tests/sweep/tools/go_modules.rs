//! The layout `GoModules`, with Go.

use std::path::Path;
use std::process::Command;

use gleaner_e2e::process::run_with_input;

use super::cut_offs::{
    Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle,
};
use super::registry::{Registry, padding, publish_to_git, write, zip};
use crate::support::ScratchDir;

/// Each item is a module from a proxy and a module from Git, whose paths differ in depth. Both have a package that is
/// rarely imported.
struct GoModules {
    cache_dir: &'static str,
    registry: Registry,
    /// A project for each item, and a build cache that stays warm, so that Go reads as little of a module as it can.
    work_dir: ScratchDir,
}

fn module_paths(item: &str) -> [String; 2] {
    [format!("example.com/Org/{item}"), format!("git.example.com/{item}.git")]
}

fn write_module(dir: &Path, path: &str) {
    write(dir.join("go.mod"), format!("module {path}\n"));
    write(dir.join("common/a.go"), "package common");
    write(dir.join("rare/a.go"), format!("package rare\nvar Text = `{}`", padding(path)));
}

impl GoModules {
    fn new(cache_dir: &'static str) -> Self {
        let registry = Registry::start();
        let work_dir = ScratchDir::new();
        for item in ITEMS {
            let [proxied, direct] = module_paths(item);
            let sources = ScratchDir::new();
            write_module(&sources.join(&format!("{proxied}@v1.0.0")), &proxied);
            let versions = registry.dir.join(&format!("example.com/!org/{item}/@v"));
            zip(&versions.join("v1.0.0.zip"), &sources);
            write(versions.join("v1.0.0.mod"), format!("module {proxied}\n"));
            write(versions.join("v1.0.0.info"), r#"{"Version": "v1.0.0"}"#);

            let repository = registry.dir.join(&format!("git/{item}"));
            write_module(&repository, &direct);
            publish_to_git(&repository);

            let project = work_dir.join(item);
            write(
                project.join("go.mod"),
                format!("module user\ngo 1.21\nrequire {proxied} v1.0.0\nrequire {direct} v1.0.0\n"),
            );
            for package in ["common", "rare"] {
                let imports = format!("import _ \"{proxied}/{package}\"\nimport _ \"{direct}/{package}\"");
                write(project.join(package).join("a.go"), format!("package user\n{imports}"));
            }
        }
        Self { cache_dir, registry, work_dir }
    }

    fn command(&self, home: &Path, item: &str) -> Command {
        let mut go = self.registry.client("go", home);
        go.current_dir(self.work_dir.join(item));
        go.env("GOMODCACHE", home.join(self.cache_dir)).env("GOCACHE", self.work_dir.join("build-cache"));
        go.env("GOPROXY", &self.registry.url).env("GONOPROXY", "git.example.com");
        go.env("GOSUMDB", "off").env("GOFLAGS", "-mod=mod").env("GIT_ALLOW_PROTOCOL", "file:https");
        go
    }
}

impl Tool for GoModules {
    fn layout(&self) -> &str {
        "GoModules"
    }

    fn cache_dir(&self) -> &str {
        self.cache_dir
    }

    fn settings(&self) -> Vec<(&str, String)> {
        let repositories = self.registry.dir.join("git");
        let redirect = format!("[url \"file://{}/\"]\ninsteadOf = https://git.example.com/\n", repositories.display());
        vec![(".gitconfig", redirect), (".config/go/telemetry/mode", "off".into())]
    }

    fn inner_dirs(&self) -> Vec<&str> {
        match self.cache_dir {
            "modules" => vec!["modules/cache", "modules/cache/download", "modules/example.com"],
            _ => Vec::new(),
        }
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let go = |arguments: [&str; 2]| {
            let output = run_with_input(self.command(home, item).args(arguments), "");
            assert_eq!(output.code, Some(0), "{output:?}");
            output.stderr
        };
        let log = go(["build", if extent == Extent::Whole { "./..." } else { "./common" }]);
        if extent == Extent::Whole {
            go(["mod", "verify"]);
        }
        Lookup::hit_if(!log.contains("go: downloading"))
    }
}

#[test]
fn the_layout_evicts_only_the_idle() {
    assert_layout_evicts_only_the_idle(&GoModules::new("go/pkg/mod"));
}

#[test]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&GoModules::new("go/pkg/mod"));
}

#[test]
fn generic_layouts_do_no_harm_to_a_cache_of_any_name() {
    assert_generic_layouts_do_no_harm(&GoModules::new("modules"));
}
