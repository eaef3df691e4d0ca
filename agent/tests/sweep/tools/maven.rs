//! The layout `Maven`, with Maven.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use gleaner_e2e::installed_tool;
use gleaner_e2e::process::run;

use super::cut_offs::{
    Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle,
};
use super::maven_repository::{GROUP, pom, publish};
use super::registry::{Registry, write};
use super::snapshot::{pass_days, regular_files};
use super::{CONDA_TOOLS, JVM_OPTIONS};
use crate::support::{ScratchDir, directory_shard, one_week_max_age, sweep};

/// Each item is a release, which is found by a range of versions, and a snapshot. Maven's plugins are cached with them.
struct Maven {
    registry: Registry,
}

impl Maven {
    fn new() -> Self {
        let registry = Registry::start();
        for item in ITEMS {
            publish(&registry, item, "1.0");
            publish(&registry, &format!("{item}-next"), "2.0-SNAPSHOT");
        }
        symlink(installed_tool("maven-plugins-1"), registry.dir.join("plugins")).unwrap();
        Self { registry }
    }

    /// Builds a new project with one class, which has these dependencies, as far as `phase`.
    fn build(&self, home: &Path, name: &str, dependencies: &str, phase: &str) {
        let project = ScratchDir::new();
        let repositories = format!(
            "<repositories><repository><id>items</id><url>{}</url></repository></repositories>",
            self.registry.url
        );
        write(
            project.join("pom.xml"),
            pom(name, "1.0", &format!("{repositories}<dependencies>{dependencies}</dependencies>")),
        );
        write(project.join("src/main/java/Main.java"), "class Main {}");

        let mut maven = self.registry.client(installed_tool(CONDA_TOOLS).join("bin/mvn"), home);
        maven.env("JAVA_HOME", installed_tool(CONDA_TOOLS).join("lib/jvm"));
        // Java takes the home directory from the user database, and not from `HOME`.
        maven.env("MAVEN_OPTS", format!("{JVM_OPTIONS} -Duser.home={}", home.display()));
        run(maven.args(["--batch-mode", "--quiet", phase]).current_dir(project.path()));
        assert!(project.join("target/classes/Main.class").exists());
    }

    fn new_home(&self) -> ScratchDir {
        let home = ScratchDir::new();
        for (name, content) in self.settings() {
            write(home.join(name), content);
        }
        home
    }
}

fn dependency(artifact: &str, version: &str, classifier: &str) -> String {
    format!(
        "<dependency><groupId>{GROUP}</groupId><artifactId>{artifact}</artifactId>\
         <version>{version}</version><classifier>{classifier}</classifier></dependency>"
    )
}

impl Tool for Maven {
    fn layout(&self) -> &str {
        "Maven"
    }

    fn cache_dir(&self) -> &str {
        ".m2/repository"
    }

    fn settings(&self) -> Vec<(&str, String)> {
        let url = format!("{}/plugins", self.registry.url);
        let mirror = format!("<mirror><id>plugins</id><mirrorOf>*,!items</mirrorOf><url>{url}</url></mirror>");
        vec![(".m2/settings.xml", format!("<settings><mirrors>{mirror}</mirrors></settings>"))]
    }

    fn inner_dirs(&self) -> Vec<&str> {
        vec![".m2/repository/com", ".m2/repository/com/example/items"]
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let mut dependencies = dependency(item, "[1,2)", "") + &dependency(&format!("{item}-next"), "2.0-SNAPSHOT", "");
        if extent == Extent::Whole {
            dependencies += &dependency(item, "1.0", "rare");
        }
        self.registry.lookup(&format!("/{item}-1.0"), || self.build(home, "user", &dependencies, "compile"))
    }
}

#[test]
#[ignore = "needs Maven"]
fn the_layout_evicts_only_the_idle() {
    assert_layout_evicts_only_the_idle(&Maven::new());
}

#[test]
#[ignore = "needs Maven"]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&Maven::new());
}

#[test]
#[ignore = "needs Maven"]
fn what_cannot_be_downloaded_again_is_kept() {
    let maven = Maven::new();
    let home = maven.new_home();
    let repository = home.join(maven.cache_dir());
    let items = repository.join(GROUP.replace('.', "/"));
    maven.build(home.path(), "installed", &(dependency("kept", "1.0", "") + &dependency("idle", "1.0", "")), "install");
    // A vendor's jar is often copied by hand beside a POM that was downloaded.
    fs::copy(items.join("kept/1.0/kept-1.0.jar"), items.join("kept/1.0/kept-1.0-licensed.jar")).unwrap();
    pass_days(home.path(), 30);

    sweep(directory_shard(&repository, "Maven", one_week_max_age()));
    for file in regular_files(&repository) {
        assert!(file.starts_with(items.join("installed")) || file.starts_with(items.join("kept")), "{file:?} is left");
    }
    let dependencies = dependency("installed", "[1,2)", "") + &dependency("kept", "1.0", "licensed");
    maven.build(home.path(), "user", &dependencies, "compile");
}
