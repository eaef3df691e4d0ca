//! The packages that npm and pnpm are tested with.

use std::fs;
use std::path::Path;
use std::process::Command;

use gleaner_e2e::process::run;
use serde_json::{Value, json};

use super::cut_offs::{Extent, ITEMS};
use super::registry::{Registry, padding, tar, write};
use crate::support::ScratchDir;

/// Starts a registry that has two packages for each item: `ITEM` and `ITEM-rare`.
///
/// A package has a program of its own name, which prints that name. With the argument `rare`, the program prints a file
/// that it does not otherwise load.
pub fn start() -> Registry {
    let registry = Registry::start();
    for name in ITEMS.into_iter().flat_map(|item| packages_of(item, Extent::Whole)) {
        publish(&registry, &name);
    }
    registry
}

/// The names of the packages that a project depends on.
pub fn packages_of(item: &str, extent: Extent) -> Vec<String> {
    match extent {
        Extent::Part => vec![item.into()],
        Extent::Whole => vec![item.into(), format!("{item}-rare")],
    }
}

fn publish(registry: &Registry, name: &str) {
    let mut manifest = json!({"name": name, "version": "1.0.0", "bin": {name: "cli.js"}});
    let sources = ScratchDir::new();
    write(sources.join("package/package.json"), manifest.to_string());
    write(sources.join("package/LICENSE"), "The same in every package.");
    write(sources.join("package/rare.js"), rare_file(name));
    let program = format!("console.log(process.argv[2] === 'rare' ? require('./rare.js').slice(0, 32) : '{name}')");
    write(sources.join("package/cli.js"), format!("#!/usr/bin/env node\n{program}"));

    let file_name = format!("{name}-1.0.0.tgz");
    let archive = registry.dir.join(&file_name);
    tar(&archive, &sources, "package");
    let digest = run(Command::new("sh").args(["-c", "openssl sha512 -binary \"$0\" | openssl base64 -A"]).arg(archive));
    let integrity = format!("sha512-{}", digest.trim());
    manifest["dist"] = json!({"tarball": format!("{}/{file_name}", registry.url), "integrity": integrity});

    let document = json!({
        "name": name,
        "dist-tags": {"latest": "1.0.0"},
        "time": {"1.0.0": "2020-01-01T00:00:00Z"},
        "versions": {"1.0.0": manifest},
    });
    write(registry.dir.join(name), document.to_string());
}

fn rare_file(name: &str) -> String {
    format!("module.exports = '{}'", padding(name))
}

/// The URL and the hash of a package's archive, under the keys `tarball` and `integrity`.
pub fn archive_of(registry: &Registry, name: &str) -> Value {
    let mut document: Value = serde_json::from_slice(&fs::read(registry.dir.join(name)).unwrap()).unwrap();
    document["versions"]["1.0.0"]["dist"].take()
}

/// Makes a directory with a `package.json` that depends on these packages.
pub fn new_project(packages: &[String]) -> ScratchDir {
    let project = ScratchDir::new();
    write(project.join("package.json"), project_manifest(packages).to_string());
    project
}

pub fn project_manifest(packages: &[String]) -> Value {
    let dependencies: Value = packages.iter().map(|name| (name, "1.0.0")).collect();
    json!({"dependencies": dependencies})
}

pub fn assert_installed(project: &Path, packages: &[String]) {
    for name in packages {
        let package = project.join("node_modules").join(name);
        assert!(fs::read_to_string(package.join("rare.js")).unwrap() == rare_file(name), "{name} is damaged");
        assert!(["package.json", "cli.js", "LICENSE"].iter().all(|file| package.join(file).exists()), "{name}");
    }
}

/// The argument that makes an item's program load so much of its package, and the line that it must then print.
pub fn argument_and_answer(item: &str, extent: Extent) -> (&'static str, String) {
    match extent {
        Extent::Part => ("common", item.into()),
        Extent::Whole => ("rare", padding(item)[..32].into()),
    }
}
