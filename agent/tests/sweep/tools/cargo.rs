//! The layout `Cargo`, with Cargo.

use std::path::Path;
use std::process::Command;

use gleaner_e2e::process::{run, run_with_input};
use serde_json::json;

use super::cut_offs::{
    Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle,
};
use super::registry::{Registry, padding, publish_to_git, tar, write};
use crate::support::ScratchDir;

/// Each item is a crate in a registry and a crate in Git. Both have a module that only the feature `rare` compiles.
struct Cargo {
    registry: Registry,
    /// A project for each item, which keeps its lock file from one run to the next.
    projects: ScratchDir,
}

impl Cargo {
    fn new() -> Self {
        let registry = Registry::start();
        let dir = &registry.dir;
        write(dir.join("index/config.json"), json!({"dl": format!("{}/{{crate}}.crate", registry.url)}).to_string());
        for item in ITEMS {
            let top = format!("{item}-1.0.0");
            let sources = ScratchDir::new();
            write_crate(&sources.join(&top), item);
            let archive = dir.join(&format!("{item}.crate"));
            tar(&archive, &sources, &top);
            let sum = run(Command::new("sha256sum").arg(archive));
            let entry =
                json!({"name": item, "vers": "1.0.0", "deps": [], "cksum": sum[..64], "features": {"rare": []}});
            write(dir.join(&format!("index/{}/{}/{item}", &item[..2], &item[2..4])), entry.to_string());

            let repository = dir.join(&format!("git/{item}"));
            write_crate(&repository, &format!("{item}_git"));
            publish_to_git(&repository);
        }
        Self { registry, projects: ScratchDir::new() }
    }
}

fn manifest_header(name: &str) -> String {
    format!("[package]\nname = '{name}'\nversion = '1.0.0'\nedition = '2021'\n")
}

fn write_crate(dir: &Path, name: &str) {
    write(dir.join("Cargo.toml"), manifest_header(name) + "[features]\nrare = []\n");
    write(dir.join("src/lib.rs"), "#[cfg(feature = \"rare\")]\npub mod rare;");
    write(dir.join("src/rare.rs"), format!("pub const TEXT: &str = \"{}\";", padding(name)));
}

impl Tool for Cargo {
    fn layout(&self) -> &str {
        "Cargo"
    }

    fn cache_dir(&self) -> &str {
        ".cargo"
    }

    fn settings(&self) -> Vec<(&str, String)> {
        vec![
            (".cargo/config.toml", format!("[registries.local]\nindex = 'sparse+{}/index/'\n", self.registry.url)),
            (".cargo/credentials.toml", "[registries.local]\ntoken = 'example'\n".into()),
        ]
    }

    fn inner_dirs(&self) -> Vec<&str> {
        vec![".cargo/registry", ".cargo/registry/src", ".cargo/git"]
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let features = if extent == Extent::Whole { "['rare']" } else { "[]" };
        let repository = self.registry.dir.join(&format!("git/{item}"));
        let dependencies = format!(
            "[dependencies]\n{item} = {{version = '1', registry = 'local', features = {features}}}\n\
             {item}_git = {{git = 'file://{}', features = {features}}}\n",
            repository.display()
        );
        let project = self.projects.join(item);
        write(project.join("Cargo.toml"), manifest_header("user") + &dependencies);
        write(project.join("src/lib.rs"), "");

        let target = ScratchDir::new();
        let mut cargo = self.registry.client(env!("CARGO"), home);
        // The `rustc` on the path may be rustup's, which needs the real home directory.
        cargo.env("RUSTC", Path::new(env!("CARGO")).with_file_name("rustc")).env("CARGO_TARGET_DIR", target.path());
        cargo.arg("check").current_dir(project);

        let mut log = String::new();
        let download = self.registry.lookup(".crate", || {
            let output = run_with_input(&mut cargo, "");
            assert_eq!(output.code, Some(0), "{output:?}");
            log = output.stderr;
        });
        Lookup::hit_if(download == Lookup::Hit && !log.contains("Updating git repository"))
    }
}

#[test]
fn the_layout_evicts_only_the_idle() {
    assert_layout_evicts_only_the_idle(&Cargo::new());
}

#[test]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&Cargo::new());
}
