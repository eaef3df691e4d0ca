//! The layout `Npm`, with npm.

use std::path::Path;

use gleaner_e2e::installed_tool;
use gleaner_e2e::process::run;
use serde_json::json;

use super::cut_offs::{Extent, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle};
use super::npm_registry::{
    self, archive_of, argument_and_answer, assert_installed, new_project, packages_of, project_manifest,
};
use super::registry::{Registry, write};

/// Each of these subcommands reads the cache in another way.
#[derive(Clone, Copy)]
enum Subcommand {
    /// It is what `npx` runs. It installs a package into the cache, and runs the package from there.
    Exec,
    /// With no lock file, it finds each package through the index.
    Install,
    /// It finds each package by its hash, and does not read the index.
    Ci,
}

struct Npm {
    registry: Registry,
    subcommand: Subcommand,
}

impl Npm {
    fn new(subcommand: Subcommand) -> Self {
        Self { registry: npm_registry::start(), subcommand }
    }

    fn run(&self, home: &Path, project: &Path, arguments: &[&str]) -> String {
        let mut node = self.registry.client("node", home);
        run(node.arg(installed_tool("node-1/node_modules/npm/bin/npm-cli.js")).args(arguments).current_dir(project))
    }

    fn exec(&self, home: &Path, item: &str, extent: Extent) {
        let (argument, answer) = argument_and_answer(item, extent);
        assert_eq!(self.run(home, new_project(&[]).path(), &["exec", "--yes", item, argument]).trim(), answer);
    }

    fn install(&self, home: &Path, packages: &[String]) {
        let project = new_project(packages);
        self.run(home, project.path(), &["install"]);
        assert_installed(project.path(), packages);
    }

    fn install_from_lock_file(&self, home: &Path, packages: &[String]) {
        let mut lock_file = json!({"lockfileVersion": 3, "packages": {"": project_manifest(packages)}});
        for name in packages {
            let archive = archive_of(&self.registry, name);
            lock_file["packages"][format!("node_modules/{name}")] =
                json!({"version": "1.0.0", "resolved": archive["tarball"], "integrity": archive["integrity"]});
        }
        let project = new_project(packages);
        write(project.join("package-lock.json"), lock_file.to_string());
        self.run(home, project.path(), &["ci"]);
        assert_installed(project.path(), packages);
    }
}

impl Tool for Npm {
    fn layout(&self) -> &str {
        "Npm"
    }

    fn cache_dir(&self) -> &str {
        ".npm"
    }

    fn settings(&self) -> Vec<(&str, String)> {
        vec![(".npmrc", format!("registry={}\naudit=false\nupdate-notifier=false\n", self.registry.url))]
    }

    fn inner_dirs(&self) -> Vec<&str> {
        match self.subcommand {
            Subcommand::Exec => vec![".npm/_npx"],
            Subcommand::Install | Subcommand::Ci => vec![".npm/_cacache", ".npm/_cacache/content-v2"],
        }
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        self.registry.lookup(".tgz", || match self.subcommand {
            Subcommand::Exec => self.exec(home, item, extent),
            Subcommand::Install => self.install(home, &packages_of(item, extent)),
            Subcommand::Ci => self.install_from_lock_file(home, &packages_of(item, extent)),
        })
    }
}

#[test]
fn the_layout_evicts_only_what_npx_leaves_idle() {
    assert_layout_evicts_only_the_idle(&Npm::new(Subcommand::Exec));
}

#[test]
#[ignore = "runs npm about a hundred times"]
fn the_layout_evicts_only_what_install_leaves_idle() {
    assert_layout_evicts_only_the_idle(&Npm::new(Subcommand::Install));
}

#[test]
#[ignore = "runs npm about a hundred times"]
fn the_layout_evicts_only_what_ci_leaves_idle() {
    assert_layout_evicts_only_the_idle(&Npm::new(Subcommand::Ci));
}

#[test]
fn generic_layouts_do_no_harm_to_npx() {
    assert_generic_layouts_do_no_harm(&Npm::new(Subcommand::Exec));
}

#[test]
fn generic_layouts_do_no_harm_to_install() {
    assert_generic_layouts_do_no_harm(&Npm::new(Subcommand::Install));
}
