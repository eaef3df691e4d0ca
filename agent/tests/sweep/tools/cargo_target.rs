//! The generic layouts on Cargo's build directories.

use std::path::Path;

use gleaner_e2e::process::run_with_input;

use super::cut_offs::{
    Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle,
    isolated_command,
};
use super::registry::{padding, write};
use super::snapshot::pass_days;
use crate::support::ScratchDir;

/// Each item is a package with a build directory of its own. Its build script writes a file that only an example
/// reads, and Cargo never checks that such a file is still there.
struct CargoTarget {
    packages: ScratchDir,
}

impl CargoTarget {
    fn new() -> Self {
        let packages = ScratchDir::new();
        for item in ITEMS {
            let package = packages.join(item);
            write(package.join("Cargo.toml"), format!("[package]\nname = '{item}'\nedition = '2021'\n"));
            write(package.join("text"), padding(item));
            let script = r#"fn main() {
                std::fs::copy("text", std::env::var("OUT_DIR").unwrap() + "/text").unwrap();
                println!("cargo::rerun-if-changed=text");
            }"#;
            write(package.join("build.rs"), script);
            write(package.join("src/lib.rs"), "");
            write(
                package.join("examples/rare.rs"),
                r#"fn main() { include_str!(concat!(env!("OUT_DIR"), "/text")); }"#,
            );
        }
        // Cargo compares the dates of sources and outputs, and the loop makes the outputs older.
        pass_days(packages.path(), 365);
        Self { packages }
    }
}

impl Tool for CargoTarget {
    fn layout(&self) -> &str {
        "Trees"
    }

    fn cache_dir(&self) -> &str {
        "targets"
    }

    fn inner_dirs(&self) -> Vec<&str> {
        vec!["targets/kept", "targets/kept/debug", "targets/kept/debug/build"]
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let mut cargo = isolated_command(env!("CARGO"), home);
        // The `rustc` on the path may be rustup's, which needs the real home directory.
        cargo.env("RUSTC", Path::new(env!("CARGO")).with_file_name("rustc"));
        cargo.env("CARGO_TARGET_DIR", home.join("targets").join(item)).env("CARGO_HOME", self.packages.join("home"));
        cargo.args(["check", "--offline", "--lib"]).current_dir(self.packages.join(item));
        if extent == Extent::Whole {
            cargo.arg("--examples");
        }
        let output = run_with_input(&mut cargo, "");
        assert_eq!(output.code, Some(0), "{output:?}");
        Lookup::hit_if(!output.stderr.contains("Compiling") && !output.stderr.contains("Checking"))
    }
}

#[test]
fn trees_evicts_only_idle_build_directories() {
    assert_layout_evicts_only_the_idle(&CargoTarget::new());
}

#[test]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&CargoTarget::new());
}
