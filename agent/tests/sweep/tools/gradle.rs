//! The layout `Gradle`, with Gradle.

use std::cell::RefCell;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use gleaner_e2e::process::{run, run_with_input};
use gleaner_e2e::{installed_tool, project_path, wait_until};
use serde_json::{Value, json};

use super::cut_offs::{
    Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle, max_size,
};
use super::maven_repository::{GROUP, publish};
use super::registry::{Registry, padding, write};
use super::snapshot::{file_bytes, pass_days};
use super::{CONDA_TOOLS, JVM_OPTIONS};
use crate::support::{ScratchDir, directory_shard, one_week_max_age, sweep};

/// Each item is a project with a build script, a plugin, a dependency, a transform of that, and a cached compilation.
struct Gradle {
    registry: Registry,
    /// The daemon that ran the last build, unless it has been stopped.
    daemon: RefCell<Option<GradleDaemon>>,
}

struct GradleDaemon {
    home: PathBuf,
    pid: String,
}

impl Gradle {
    fn new() -> Self {
        let registry = Registry::start();
        for item in ITEMS {
            publish(&registry, item, "1.0");
            publish(&registry, &format!("{item}-plugin"), "1.0");
        }
        Self { registry, daemon: RefCell::default() }
    }

    fn new_home(&self) -> ScratchDir {
        let home = ScratchDir::new();
        for (name, content) in self.settings() {
            write(home.join(name), content);
        }
        home
    }

    fn command(&self, program: &Path, home: &Path) -> Command {
        let mut command = self.registry.client(program, home);
        command.env("JAVA_HOME", installed_tool(CONDA_TOOLS).join("lib/jvm"));
        command.env("GRADLE_OPTS", JVM_OPTIONS).env("GRADLE_USER_HOME", home.join(".gradle"));
        command
    }

    fn gradle(&self, home: &Path) -> Command {
        self.command(&installed_tool(CONDA_TOOLS).join("bin/gradle"), home)
    }

    fn new_project(&self, item: &str) -> ScratchDir {
        let project = ScratchDir::new();
        let script = fs::read_to_string(project_path("agent/tests/sweep/tools/build.gradle")).unwrap();
        let script = script.replace("@ITEM@", item).replace("@GROUP@", GROUP);
        write(project.join("build.gradle"), script.replace("@URL@", &self.registry.url));
        write(project.join("settings.gradle"), "rootProject.name = 'user'");
        write(project.join("src/main/java/Main.java"), format!("class Main {{ String item = \"{item}\"; }}"));
        project
    }

    /// Runs tasks of an item's project. It is a miss if anything is downloaded, transformed or compiled.
    fn build(&self, home: &Path, project: &ScratchDir, item: &str, arguments: &[&str]) -> Lookup {
        let mut output = String::new();
        let download = self.registry.lookup(".jar", || {
            let result = run_with_input(self.gradle(home).args(arguments).current_dir(project.path()), "");
            if result.code != Some(0) {
                run_with_input(self.gradle(home).arg("--stop"), "");
            }
            output = result.ok();
        });
        let (_, pid) = output.split_once(" pid=").unwrap();
        self.daemon.replace(Some(GradleDaemon { home: home.into(), pid: pid.lines().next().unwrap().into() }));

        for (task, jar) in [("part", format!("{item}-1.0.jar")), ("rare", format!("{item}-1.0-rare.jar"))] {
            let expected = format!("text={}", &padding(&jar)[..32]);
            assert!(!arguments.contains(&task) || output.contains(&expected), "{output}");
        }
        let has_worked = output.lines().any(|line| line == "transforming" || line == "> Task :compileJava");
        Lookup::hit_if(download == Lookup::Hit && !has_worked)
    }

    fn daemon_pid(&self) -> String {
        self.daemon.borrow().as_ref().unwrap().pid.clone()
    }
}

impl Tool for Gradle {
    fn layout(&self) -> &str {
        "Gradle"
    }

    fn cache_dir(&self) -> &str {
        ".gradle"
    }

    fn settings(&self) -> Vec<(&str, String)> {
        // The timeout ends a daemon that a killed or failed test has left.
        let properties = format!(
            "org.gradle.caching=true\norg.gradle.daemon.idletimeout=120000\norg.gradle.jvmargs={JVM_OPTIONS} -Xmx512m\n"
        );
        vec![(".gradle/gradle.properties", properties), (".gradle/init.d/company.gradle", "// Nothing yet.".into())]
    }

    fn inner_dirs(&self) -> Vec<&str> {
        vec![".gradle/caches", ".gradle/caches/modules-2/files-2.1", ".gradle/caches/9.3.1/transforms"]
    }

    fn max_permanent_bytes(&self) -> u64 {
        1 << 20
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let tasks = if extent == Extent::Whole { &["part", "rare"][..] } else { &["part"] };
        self.build(home, &self.new_project(item), item, tasks)
    }

    fn stop_daemons(&self) {
        let Some(daemon) = self.daemon.take() else { return };
        run_with_input(self.gradle(&daemon.home).arg("--stop"), "");
        // The daemon is not this process's child, and may stay a zombie. A zombie has no open files.
        let descriptors = format!("/proc/{}/fd", daemon.pid);
        wait_until("the daemon to end", || fs::read_dir(&descriptors).map_or(true, |mut open| open.next().is_none()));
    }
}

/// Stops the daemon when a test ends, before the home directory in which it is registered is removed.
struct StopDaemons<'a>(&'a Gradle);

impl Drop for StopDaemons<'_> {
    fn drop(&mut self) {
        self.0.stop_daemons();
    }
}

fn sweep_home(home: &ScratchDir, eviction: Value) -> Value {
    let summary = sweep(directory_shard(&home.join(".gradle"), "Gradle", eviction));
    assert_eq!(summary["unrecognizedBytes"], 0, "{:#?}", home.files());
    summary
}

fn has_file(home: &ScratchDir, part_of_path: &str) -> bool {
    home.files().iter().any(|path| path.contains(part_of_path))
}

#[test]
#[ignore = "needs Gradle"]
fn the_layout_evicts_only_the_idle() {
    assert_layout_evicts_only_the_idle(&Gradle::new());
}

#[test]
#[ignore = "needs Gradle"]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&Gradle::new());
}

#[test]
#[ignore = "needs Gradle"]
fn a_running_daemon_keeps_working_at_every_limit() {
    let gradle = Gradle::new();
    let home = gradle.new_home();
    let _stop = StopDaemons(&gradle);
    let projects = ITEMS.map(|item| gradle.new_project(item));
    let build_all = || {
        for (item, project) in ITEMS.iter().zip(&projects) {
            gradle.build(home.path(), project, item, &["part", "rare"]);
            gradle.use_item(home.path(), item, Extent::Whole);
        }
    };
    build_all();
    let pid = gradle.daemon_pid();

    // The daemon finds this build up to date, and reads little for it.
    pass_days(home.path(), 30);
    gradle.build(home.path(), &projects[0], "kept", &["part"]);
    pass_days(home.path(), 30);
    assert_eq!(gradle.build(home.path(), &projects[0], "kept", &["part"]), Lookup::Hit);
    sweep_home(&home, one_week_max_age());
    assert!(has_file(&home, "files-2.1/com.example.items/kept/"));
    assert!(!has_file(&home, "files-2.1/com.example.items/idle/"));
    assert_eq!(gradle.build(home.path(), &projects[0], "kept", &["part"]), Lookup::Hit);
    build_all();

    let size = file_bytes(home.path());
    for eighths in (1..8).rev() {
        sweep_home(&home, max_size(size * eighths / 8));
        build_all();
    }
    pass_days(home.path(), 30);
    sweep_home(&home, one_week_max_age());
    assert!(!has_file(&home, "files-2.1/com.example.items/kept/"));
    build_all();
    assert_eq!(gradle.daemon_pid(), pid);

    gradle.stop_daemons();
    pass_days(home.path(), 30);
    sweep_home(&home, one_week_max_age());
    assert!(!has_file(&home, "/transformed/"), "{:#?}", home.files());
}

#[test]
#[ignore = "needs Gradle"]
fn a_project_with_a_configuration_cache_builds_after_everything_has_gone() {
    let gradle = Gradle::new();
    let home = gradle.new_home();
    let _stop = StopDaemons(&gradle);
    let project = gradle.new_project("kept");
    let build = || {
        let lookup = gradle.build(home.path(), &project, "kept", &["--configuration-cache", "clean", "part"]);
        gradle.stop_daemons();
        lookup
    };
    assert_eq!(build(), Lookup::Miss);

    pass_days(home.path(), 30);
    assert_eq!(build(), Lookup::Hit);
    sweep_home(&home, one_week_max_age());
    assert_eq!(build(), Lookup::Hit);

    pass_days(home.path(), 30);
    sweep_home(&home, one_week_max_age());
    assert!(file_bytes(home.path()) < gradle.max_permanent_bytes(), "{:#?}", home.files());
    assert_eq!(build(), Lookup::Miss);
}

#[test]
#[ignore = "needs Gradle"]
fn what_kotlin_scripts_leave_in_the_cache_can_go() {
    let gradle = Gradle::new();
    let home = gradle.new_home();
    let _stop = StopDaemons(&gradle);
    let project = gradle.new_project("kept");
    fs::remove_file(project.join("settings.gradle")).unwrap();
    write(project.join("settings.gradle.kts"), "rootProject.name = \"user\"");
    write(project.join("gradle/libs.versions.toml"), "[versions]\nitem = '1.0'");
    gradle.build(home.path(), &project, "kept", &["part"]);
    gradle.stop_daemons();

    pass_days(home.path(), 30);
    sweep_home(&home, one_week_max_age());
    assert!(file_bytes(home.path()) < gradle.max_permanent_bytes(), "{:#?}", home.files());
    assert_eq!(gradle.build(home.path(), &project, "kept", &["part"]), Lookup::Miss);
}

#[test]
#[ignore = "needs Gradle"]
fn the_wrapper_keeps_the_distribution_that_it_runs_and_downloads_an_evicted_one() {
    let gradle = Gradle::new();
    let home = gradle.new_home();
    let mut zip = Command::new(installed_tool(CONDA_TOOLS).join("lib/jvm/bin/jar"));
    zip.args(["--create", "--no-compress", "--no-manifest", "--file"]).arg(gradle.registry.dir.join("kept.zip"));
    run(zip.arg("gradle-9.3.1").current_dir(installed_tool(CONDA_TOOLS).join("share")));
    fs::hard_link(gradle.registry.dir.join("kept.zip"), gradle.registry.dir.join("idle.zip")).unwrap();

    let project = ScratchDir::new();
    write(project.join("settings.gradle"), "rootProject.name = 'user'");
    run(gradle.gradle(home.path()).args(["--no-daemon", "wrapper", "--no-validate-url"]).current_dir(project.path()));
    let run_wrapper = |name: &str| {
        let properties = format!("distributionUrl={}/{name}.zip", gradle.registry.url);
        write(project.join("gradle/wrapper/gradle-wrapper.properties"), properties);
        let mut wrapper = gradle.command(&project.join("gradlew"), home.path());
        gradle.registry.lookup(".zip", || assert!(run(wrapper.arg("--version")).contains("Gradle 9.3.1")))
    };
    assert_eq!(["kept", "idle"].map(run_wrapper), [Lookup::Miss; 2]);
    pass_days(home.path(), 30);
    assert_eq!(run_wrapper("kept"), Lookup::Hit);

    let before = home.files();
    sweep(directory_shard(&home.join(".gradle/wrapper/dists"), "Files", json!({"maxAge": "7d"})));
    assert_eq!(home.files(), before);

    sweep_home(&home, one_week_max_age());
    assert!(!home.join(".gradle/wrapper/dists/idle").exists());
    assert_eq!(["kept", "idle"].map(run_wrapper), [Lookup::Hit, Lookup::Miss]);
}
