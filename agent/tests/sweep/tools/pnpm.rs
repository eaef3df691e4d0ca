//! The layout `Pnpm`, with pnpm.

use std::path::Path;
use std::process::Command;

use gleaner_e2e::installed_tool;
use gleaner_e2e::process::{run, run_with_input};

use super::cut_offs::{
    Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle, max_size,
};
use super::npm_registry::{self, argument_and_answer, assert_installed, new_project, packages_of};
use super::registry::{PADDING_BYTES, Registry, write};
use super::snapshot::pass_days;
use crate::support::{ScratchDir, directory_shard, one_week_max_age, sweep};

const STORE_DIR: &str = ".local/share/pnpm/store";

#[derive(Clone, Copy)]
enum Release {
    /// The store has an index file for each package.
    Ten,
    /// The store's index is one database.
    Twelve,
}

struct Pnpm {
    registry: Registry,
    release: Release,
}

impl Pnpm {
    fn new(release: Release) -> Self {
        Self { registry: npm_registry::start(), release }
    }

    fn settings(&self) -> Vec<(&str, String)> {
        vec![(".npmrc", format!("registry={}\n", self.registry.url))]
    }

    /// `import_method` is how files get from the store into a project.
    fn command(&self, home: &Path, import_method: &str) -> Command {
        let (program, prefix) = match self.release {
            Release::Ten => ("pnpm-10/bin/pnpm.cjs", "npm_config"),
            Release::Twelve => ("pnpm-12/pnpm", "pnpm_config"),
        };
        let mut pnpm = self.registry.client(installed_tool("node-1/node_modules").join(program), home);
        pnpm.env("CI", "true").env(format!("{prefix}_package_import_method"), import_method);
        // By default pnpm itself gives up on what `dlx` has installed after a day.
        pnpm.env(format!("{prefix}_dlx_cache_max_age"), "1000000");
        pnpm
    }

    /// Installs the packages into a new project.
    fn install(&self, home: &Path, packages: &[String], import_method: &str) -> (Lookup, ScratchDir) {
        let project = new_project(packages);
        let lookup = self.registry.lookup(".tgz", || {
            run(self.command(home, import_method).arg("install").current_dir(project.path()));
        });
        (lookup, project)
    }

    fn install_and_check(&self, home: &Path, packages: &[String], import_method: &str) -> Lookup {
        let (lookup, project) = self.install(home, packages, import_method);
        assert_installed(project.path(), packages);
        lookup
    }

    /// A home directory whose store has one package for each item. `kept` was the first to be stored.
    fn fill_store_by_links(&self) -> ScratchDir {
        let home = ScratchDir::new();
        for (name, content) in self.settings() {
            write(home.join(name), content);
        }
        for item in ["kept", "stale", "idle", "recent"] {
            assert_eq!(self.install(home.path(), &[item.into()], "hardlink").0, Lookup::Miss);
        }
        home
    }
}

/// The store, from which pnpm copies, as it does when the store has a mount of its own.
struct Store(Pnpm);

impl Tool for Store {
    fn layout(&self) -> &str {
        "Pnpm"
    }

    fn cache_dir(&self) -> &str {
        STORE_DIR
    }

    fn settings(&self) -> Vec<(&str, String)> {
        self.0.settings()
    }

    fn inner_dirs(&self) -> Vec<&str> {
        match self.0.release {
            Release::Ten => vec![".local/share/pnpm/store/v10", ".local/share/pnpm/store/v10/files"],
            Release::Twelve => vec![".local/share/pnpm/store/v11", ".local/share/pnpm/store/v11/files"],
        }
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        self.0.install_and_check(home, &packages_of(item, extent), "copy")
    }
}

/// The cache directory, into which `pnpm dlx` installs the programs that it runs.
struct Dlx(Pnpm);

impl Tool for Dlx {
    fn layout(&self) -> &str {
        "Pnpm"
    }

    fn cache_dir(&self) -> &str {
        ".cache/pnpm"
    }

    fn settings(&self) -> Vec<(&str, String)> {
        self.0.settings()
    }

    fn inner_dirs(&self) -> Vec<&str> {
        vec![".cache/pnpm/dlx"]
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let (argument, answer) = argument_and_answer(item, extent);
        let project = new_project(&[]);
        let mut pnpm = self.0.command(home, "copy");
        let output = run_with_input(pnpm.args(["dlx", item, argument]).current_dir(project.path()), "");
        assert!(output.code == Some(0) && output.stdout.lines().any(|line| line == answer), "{output:?}");
        Lookup::hit_if(!(output.stdout + &output.stderr).contains("Packages: +"))
    }
}

#[test]
fn the_layout_evicts_only_the_idle_from_the_store() {
    assert_layout_evicts_only_the_idle(&Store(Pnpm::new(Release::Twelve)));
}

#[test]
fn the_layout_evicts_only_what_dlx_leaves_idle() {
    assert_layout_evicts_only_the_idle(&Dlx(Pnpm::new(Release::Twelve)));
}

#[test]
#[ignore = "sweeps seven directories"]
fn generic_layouts_do_no_harm_to_the_store() {
    assert_generic_layouts_do_no_harm(&Store(Pnpm::new(Release::Twelve)));
}

#[test]
fn generic_layouts_do_no_harm_to_dlx() {
    assert_generic_layouts_do_no_harm(&Dlx(Pnpm::new(Release::Twelve)));
}

#[test]
fn a_hard_link_counts_as_a_use() {
    assert_a_hard_link_counts_as_a_use(&Pnpm::new(Release::Twelve));
}

#[test]
#[ignore = "pnpm 10 takes a second to start"]
fn the_layout_evicts_only_what_pnpm_10_leaves_idle() {
    assert_layout_evicts_only_the_idle(&Store(Pnpm::new(Release::Ten)));
    assert_layout_evicts_only_the_idle(&Dlx(Pnpm::new(Release::Ten)));
    assert_a_hard_link_counts_as_a_use(&Pnpm::new(Release::Ten));
}

#[test]
#[ignore = "pnpm 10 takes a second to start"]
fn generic_layouts_do_no_harm_to_pnpm_10() {
    assert_generic_layouts_do_no_harm(&Store(Pnpm::new(Release::Ten)));
    assert_generic_layouts_do_no_harm(&Dlx(Pnpm::new(Release::Ten)));
}

/// A link moves only a file's ctime, which no snapshot can restore. So each sweep here has a newly filled store.
fn assert_a_hard_link_counts_as_a_use(pnpm: &Pnpm) {
    let link_kept = |home: &ScratchDir| {
        let (lookup, project) = pnpm.install(home.path(), &["kept".into()], "hardlink");
        assert_eq!(lookup, Lookup::Hit);
        project
    };
    let sweep_and_count_hits = |home: &ScratchDir, eviction| {
        sweep(directory_shard(&home.join(STORE_DIR), "Pnpm", eviction));
        let lookups = ITEMS.map(|item| pnpm.install_and_check(home.path(), &[item.into()], "hardlink"));
        let hit_count = lookups.iter().take_while(|lookup| **lookup == Lookup::Hit).count();
        assert!(!lookups[hit_count..].contains(&Lookup::Hit), "the items went out of order: {lookups:?}");
        hit_count
    };

    let home = pnpm.fill_store_by_links();
    pass_days(home.path(), 30);
    let _project = link_kept(&home);
    assert_eq!(sweep_and_count_hits(&home, one_week_max_age()), 1);

    for item_count in 1..ITEMS.len() {
        let home = pnpm.fill_store_by_links();
        // The link counts even when its project has gone, as a job's does.
        drop(link_kept(&home));
        let room = (item_count as u64 + 1) * PADDING_BYTES;
        assert_eq!(sweep_and_count_hits(&home, max_size(room)), item_count);
    }
}
