//! The generic layouts and the example hook, on rustup's home.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use gleaner_e2e::process::run;

use super::cut_offs::{Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm};
use super::example_hook::{ExampleHook, text_of};
use super::registry::{PADDING_BYTES, Registry, padding, tar, write};
use super::snapshot::pass_days;
use crate::support::ScratchDir;

/// Each item is a release of a small toolchain. Its `rustc` prints the file in `lib` that its argument names.
struct Rustup {
    registry: Registry,
}

fn version_of(item: &str) -> String {
    format!("1.9{}.0", ITEMS.iter().position(|other| *other == item).unwrap())
}

fn sha256(file: &Path) -> String {
    run(Command::new("sha256sum").arg(file))[..64].into()
}

impl Rustup {
    fn new() -> Self {
        let registry = Registry::start();
        let host = run(Command::new("rustc").args(["--print", "host-tuple"]));
        let host = host.trim();
        for item in ITEMS {
            let version = version_of(item);
            let package = ScratchDir::new();
            let component = package.join("rustc/rustc");
            write(package.join("rustc/rust-installer-version"), "3");
            write(package.join("rustc/components"), "rustc");
            write(component.join("manifest.in"), "file:bin/rustc\nfile:lib/common\nfile:lib/rare\n");
            write(component.join("bin/rustc"), "#!/bin/sh\ncat \"${0%/*}/../lib/$1\"\n");
            fs::set_permissions(component.join("bin/rustc"), Permissions::from_mode(0o755)).unwrap();
            write(component.join("lib/common"), item);
            write(component.join("lib/rare"), padding(item));
            let archive = registry.dir.join(&format!("dist/{version}.tar.gz"));
            tar(&archive, &package, "rustc");

            let download = format!(
                "available = true\nurl = '{}/dist/{version}.tar.gz'\nhash = '{}'",
                registry.url,
                sha256(&archive)
            );
            let manifest = registry.dir.join(&format!("dist/channel-rust-{version}.toml"));
            let text = format!(
                "manifest-version = '2'\ndate = '2025-01-01'\n\
                 [pkg.rustc]\nversion = '{version}'\n[pkg.rustc.target.{host}]\n{download}\n\
                 [pkg.rust]\nversion = '{version}'\n[pkg.rust.target.{host}]\n{download}\n\
                 components = [{{pkg = 'rustc', target = '{host}'}}]\n"
            );
            write(&manifest, text);
            write(manifest.with_added_extension("sha256"), sha256(&manifest));
        }
        Self { registry }
    }

    fn rustup(&self, home: &Path, arguments: &[&str]) -> String {
        let mut rustup = self.registry.client("rustup", home);
        rustup.env("RUSTUP_DIST_SERVER", &self.registry.url).env("RUSTUP_UPDATE_ROOT", &self.registry.url);
        run(rustup.env("RUSTUP_HOME", home.join(self.cache_dir())).args(arguments))
    }
}

impl Tool for Rustup {
    fn layout(&self) -> &str {
        "rustup"
    }

    fn advice(&self) -> String {
        "`rustup toolchain uninstall".into()
    }

    fn cache_dir(&self) -> &str {
        // The name gives no hint, as in the official container image.
        "rustup"
    }

    fn inner_dirs(&self) -> Vec<&str> {
        vec!["rustup/toolchains"]
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let version = version_of(item);
        let install = ["toolchain", "install", "--no-self-update", &version];
        let lookup = self.registry.lookup(".tar.gz", || drop(self.rustup(home, &install)));
        assert_eq!(self.rustup(home, &["run", &version, "rustc", "common"]), item);
        if extent == Extent::Whole {
            assert!(self.rustup(home, &["run", &version, "rustc", "rare"]) == padding(item));
        }
        lookup
    }
}

#[test]
#[ignore = "needs rustup"]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&Rustup::new());
}

#[test]
#[ignore = "needs rustup"]
fn the_example_hook_uninstalls_idle_toolchains_but_not_the_default() {
    let rustup = Rustup::new();
    let home = ScratchDir::new();
    for item in ["stale", "idle", "kept"] {
        rustup.use_item(home.path(), item, Extent::Whole);
    }
    rustup.rustup(home.path(), &["default", &version_of("stale")]);
    let own_build = ScratchDir::with_files(1, &[("bin/rustc", 90), ("lib/common", 90)]);
    rustup.rustup(home.path(), &["toolchain", "link", "own", text_of(own_build.path())]);
    pass_days(home.path(), 40);
    rustup.rustup(home.path(), &["run", &version_of("kept"), "rustc", "common"]);
    rustup.rustup(home.path(), &["toolchain", "install", "--no-self-update", &version_of("recent")]);

    let hook = ExampleHook::new("rustup-toolchains", &[("/var/cache/rustup", text_of(&home.join(rustup.cache_dir())))]);
    hook.assert_dry_run_removes_nothing(&home);
    assert!(hook.reclaim() > PADDING_BYTES);
    assert!(rustup.rustup(home.path(), &["toolchain", "list"]).lines().any(|line| line == "own"));
    let lookups = ITEMS.map(|item| rustup.use_item(home.path(), item, Extent::Whole));
    assert_eq!(lookups, [Lookup::Hit, Lookup::Hit, Lookup::Miss, Lookup::Hit]);
}
