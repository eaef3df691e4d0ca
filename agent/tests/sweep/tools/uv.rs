//! The generic layouts and the example hook, on uv's cache.

use std::path::{Path, PathBuf};
use std::process::Command;

use gleaner_e2e::installed_tool;
use gleaner_e2e::process::run;

use super::cut_offs::{Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, isolated_command};
use super::example_hook::{ExampleHook, text_of};
use super::registry::{PADDING_BYTES, Registry, padding, write, zip};
use super::snapshot::file_bytes;
use crate::support::ScratchDir;

/// Each item is a wheel, with a module that is rarely imported.
struct Uv {
    registry: Registry,
}

fn program() -> PathBuf {
    installed_tool("uv-0.13.8/bin/uv")
}

impl Uv {
    fn new() -> Self {
        let registry = Registry::start();
        for item in ITEMS {
            let wheel = ScratchDir::new();
            write(wheel.join(&format!("{item}/__init__.py")), "");
            write(wheel.join(&format!("{item}/rare.py")), format!("TEXT = '{}'", padding(item)));
            let info = wheel.join(&format!("{item}-1.0.dist-info"));
            write(info.join("METADATA"), format!("Metadata-Version: 2.1\nName: {item}\nVersion: 1.0\n"));
            write(info.join("WHEEL"), "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n");
            write(info.join("RECORD"), "");
            let record: String = wheel.files().iter().map(|path| format!("{path},,\n")).collect();
            write(info.join("RECORD"), record);
            // The server's listing of a directory is a valid page of an index.
            zip(&registry.dir.join(&format!("{item}/{item}-1.0-py3-none-any.whl")), &wheel);
        }
        Self { registry }
    }

    fn install(&self, home: &Path, item: &str, target: &ScratchDir) -> Lookup {
        let mut uv = self.registry.client(program(), home);
        uv.args(["pip", "install", item, "--default-index", &self.registry.url, "--python"]).arg(python());
        self.registry.lookup(".whl", || drop(run(uv.arg("--target").arg(target.path()))))
    }
}

fn python() -> PathBuf {
    gleaner_e2e::python_tool("python")
}

fn assert_imports(target: &ScratchDir, module: &str) {
    let mut command: Command = isolated_command(python(), target.path());
    run(command.args(["-S", "-c", &format!("import {module}")]).current_dir(target.path()));
}

impl Tool for Uv {
    fn layout(&self) -> &str {
        "uv"
    }

    fn advice(&self) -> String {
        "`uv cache clean`".into()
    }

    fn cache_dir(&self) -> &str {
        ".cache/uv"
    }

    fn inner_dirs(&self) -> Vec<&str> {
        vec![".cache/uv/archive-v0"]
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let target = ScratchDir::new();
        let lookup = self.install(home, item, &target);
        assert_imports(&target, &if extent == Extent::Whole { format!("{item}.rare") } else { item.into() });
        lookup
    }
}

#[test]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&Uv::new());
}

#[test]
fn the_example_hook_empties_a_cache_that_is_over_its_limit() {
    let uv = Uv::new();
    let home = ScratchDir::new();
    let cache = home.join(uv.cache_dir());
    let hook = ExampleHook::new(
        "uv-cache",
        &[("/var/cache/uv", text_of(&cache)), ("[uv,", &format!("[{},", program().display())), ("20Gi", "400Ki")],
    );
    let environment = ScratchDir::new();
    uv.install(home.path(), "kept", &environment);
    assert_eq!(hook.reclaim(), 0);
    assert_eq!(uv.use_item(home.path(), "kept", Extent::Whole), Lookup::Hit);

    for item in ITEMS {
        uv.use_item(home.path(), item, Extent::Whole);
    }
    hook.assert_dry_run_removes_nothing(&home);
    assert!(hook.reclaim() >= 4 * PADDING_BYTES);
    // The directory itself must stay, for the pods that have it mounted.
    assert!(file_bytes(&cache) < PADDING_BYTES);
    assert_imports(&environment, "kept.rare");
    assert_eq!(uv.use_item(home.path(), "kept", Extent::Whole), Lookup::Miss);
}
