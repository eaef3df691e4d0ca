//! The layout `GoBuild`, with Go.

use std::path::Path;

use gleaner_e2e::process::run_with_input;

use super::cut_offs::{
    Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle,
    isolated_command,
};
use super::registry::{padding, write};
use super::snapshot::pass_days;
use crate::support::{ScratchDir, directory_shard, one_week_max_age, sweep};

/// Each item is two packages, of which one is rarely built, and a program that imports the other.
struct GoBuild {
    module: ScratchDir,
    /// Whether a use is `go run`, which caches the executable. It must compile Go's runtime, which takes seconds.
    runs_programs: bool,
}

impl GoBuild {
    fn libraries() -> Self {
        let module = ScratchDir::new();
        write(module.join("go.mod"), "module m\ngo 1.21");
        for item in ITEMS {
            for package in ["common", "rare"] {
                let text = padding(&format!("{item} {package}"));
                write(
                    module.join(&format!("{item}/{package}/a.go")),
                    format!("package {package}\nvar Text = `{text}`"),
                );
            }
            let main = format!("package main\nimport \"m/{item}/common\"\nfunc main() {{ println(common.Text[:32]) }}");
            write(module.join(&format!("{item}/main.go")), main);
        }
        // Go does not index a package whose files have only just been written.
        pass_days(module.path(), 1);
        Self { module, runs_programs: false }
    }

    fn programs() -> Self {
        Self { runs_programs: true, ..Self::libraries() }
    }

    /// Runs a subcommand of `go`, and returns its standard error, which lists the programs that it ran.
    fn go(&self, home: &Path, subcommand: &str, package: &str) -> String {
        let mut go = isolated_command("go", home);
        go.env("GOPROXY", "off").current_dir(self.module.path());
        let output = run_with_input(go.args([subcommand, "-x", package]), "");
        assert_eq!(output.code, Some(0), "{output:?}");
        output.stderr
    }
}

impl Tool for GoBuild {
    fn layout(&self) -> &str {
        "GoBuild"
    }

    fn cache_dir(&self) -> &str {
        ".cache/go-build"
    }

    fn settings(&self) -> Vec<(&str, String)> {
        vec![(".config/go/telemetry/mode", "off".into())]
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let mut log = self.go(home, "build", &format!("./{item}/common"));
        if self.runs_programs {
            log += &self.go(home, "run", &format!("./{item}"));
            assert!(log.contains(&padding(&format!("{item} common"))[..32]), "{log}");
        }
        if extent == Extent::Whole {
            log += &self.go(home, "build", &format!("./{item}/rare"));
        }
        Lookup::hit_if(!log.contains("/compile ") && !log.contains("/link "))
    }
}

#[test]
fn the_layout_evicts_only_the_idle() {
    assert_layout_evicts_only_the_idle(&GoBuild::libraries());
}

#[test]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&GoBuild::libraries());
}

#[test]
#[ignore = "compiles Go's runtime again after many of the sweeps"]
fn the_layout_evicts_only_idle_programs() {
    assert_layout_evicts_only_the_idle(&GoBuild::programs());
}

#[test]
fn an_executable_that_go_run_has_hit_is_kept() {
    let go = GoBuild::programs();
    let home = ScratchDir::new();
    write(home.join(".config/go/telemetry/mode"), "off");
    let run_program = |item| go.use_item(home.path(), item, Extent::Part);
    assert_eq!(["kept", "idle"].map(run_program), [Lookup::Miss; 2]);
    pass_days(home.path(), 30);
    assert_eq!(run_program("kept"), Lookup::Hit);

    sweep(directory_shard(&home.join(go.cache_dir()), "GoBuild", one_week_max_age()));
    let executables: Vec<String> = home.files().into_iter().filter(|path| path.contains("-d/")).collect();
    assert!(matches!(&executables[..], [only] if only.ends_with("-d/kept")), "{executables:?}");
    assert_eq!(["kept", "idle"].map(run_program), [Lookup::Hit, Lookup::Miss]);
}
