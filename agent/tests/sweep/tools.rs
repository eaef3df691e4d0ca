//! Tests that need a program that a plain Debian system lacks.
//!
//! Most test a layout with the tool that owns it. The tool fills a cache with two things, named `stale` and `kept`.
//! After `stale` is evicted, the tool must still hit on `kept`, and must be able to make `stale` again.

use std::fs::{self, File};
use std::process::Command;

use gleaner_e2e::files::{self, KIB, names};
use gleaner_e2e::process::{Daemon, run, run_with_input};
use gleaner_e2e::{python_tool, wait_until};
use serde_json::json;

use crate::support::{ScratchDir, one_week_max_age, warning_reasons};

/// A tool's working directory and its cache.
struct Project {
    work_dir: ScratchDir,
    cache: ScratchDir,
}

impl Project {
    fn new(sources: &[(&str, &str)]) -> Self {
        let work_dir = ScratchDir::new();
        for (name, text) in sources {
            fs::create_dir_all(work_dir.join(name).parent().unwrap()).unwrap();
            fs::write(work_dir.join(name), text).unwrap();
        }
        Self { work_dir, cache: ScratchDir::new() }
    }

    /// Builds a command from a line of words, to run in the working directory.
    fn command(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(self.work_dir.path());
        command
    }

    /// Builds both things, ages them, uses `kept` again, and checks that a sweep evicts only `stale`.
    /// `build` makes the named thing with no local state, and returns whether the cache had it.
    fn assert_evicts_only_the_unused(&self, layout: &str, build: impl Fn(&str) -> bool) {
        assert_eq!([build("stale"), build("kept")], [false, false]);
        files::set_age_recursively(self.cache.path(), 30);
        // The tool's own way of marking a hit is what saves it.
        assert!(build("kept"));
        self.assert_sweep_evicts_stale(layout, build);
    }

    fn assert_sweep_evicts_stale(&self, layout: &str, build: impl Fn(&str) -> bool) {
        let summary = self.cache.sweep(layout, one_week_max_age());
        assert!(summary["removedEntries"].as_u64().unwrap() > 0, "{summary}");
        assert_eq!(
            (&summary["unrecognizedBytes"], warning_reasons(&summary)),
            (&json!(0), vec![]),
            "{:?}",
            self.cache.files()
        );
        assert_eq!([build("kept"), build("stale"), build("stale")], [true, false, true]);
    }
}

#[test]
fn ccache() {
    let project =
        Project::new(&[("stale.c", "int stale(void) { return 1; }"), ("kept.c", "int kept(void) { return 2; }")]);
    files::set_age_recursively(project.work_dir.path(), 1);
    let ccache =
        |line: &str| run(project.command(line).env("CCACHE_DIR", project.cache.path()).env("CCACHE_HARDLINK", "1"));
    project.assert_evicts_only_the_unused("Ccache", |name| {
        ccache("ccache --zero-stats");
        ccache(&format!("ccache cc -c {name}.c"));
        fs::remove_file(project.work_dir.join(&format!("{name}.o"))).unwrap();
        ccache("ccache --print-stats").contains("cache_miss\t0")
    });
}

#[test]
fn go_build() {
    let project = Project::new(&[
        ("go.mod", "module m\ngo 1.21"),
        ("stale/a.go", "package stale\nvar A = 1"),
        ("kept/a.go", "package kept\nvar B = 2"),
    ]);
    project.assert_evicts_only_the_unused("GoBuild", |name| {
        let output = run_with_input(
            project
                .command(&format!("go build -v ./{name}"))
                .env("GOCACHE", project.cache.path())
                .env("GOPROXY", "off"),
            "",
        );
        assert_eq!(output.code, Some(0), "{output:?}");
        !output.stderr.contains(&format!("m/{name}"))
    });
}

#[test]
fn bazel() {
    let rule = "def _impl(ctx):\n    out = ctx.actions.declare_file(ctx.label.name + '.out')\n    \
        ctx.actions.run_shell(outputs = [out], command = 'seq 1000 | sed s/^/%s/ >%s' % (ctx.label.name, out.path))\n    \
        return [DefaultInfo(files = depset([out]))]\nmake = rule(implementation = _impl)\n";
    let build_file = "load(':make.bzl', 'make')\nmake(name = 'stale')\nmake(name = 'kept')\nplatform(name = 'here')\n";
    let project = Project::new(&[("src/WORKSPACE", ""), ("src/make.bzl", rule), ("src/BUILD", build_file)]);
    let bazel = |line: &str| {
        let root = project.work_dir.join("root");
        let mut command =
            project.command(&format!("bazel --batch --nohome_rc --output_user_root={} {line}", root.display()));
        let output = run_with_input(command.current_dir(project.work_dir.join("src")), "");
        assert_eq!(output.code, Some(0), "{output:?}");
        output.stderr
    };
    let build = |name: &str| {
        let _ = fs::remove_file(project.work_dir.join(&format!("src/bazel-bin/{name}.out")));
        let flags = "--spawn_strategy=local --platforms=//:here --host_platform=//:here --experimental_repository_disable_download";
        let stderr = bazel(&format!("build {flags} --disk_cache={} //:{name}", project.cache.path().display()));
        stderr.contains("cache hit")
    };
    // Debian's Bazel 4 is too old to mark its hits, so here it is the later write that saves an entry.
    assert!(!build("stale"));
    files::set_age_recursively(project.cache.path(), 30);
    assert!(!build("kept"));
    project.assert_sweep_evicts_stale("BazelDisk", build);
    run(Command::new("chmod").args(["-R", "u+w"]).arg(project.work_dir.path()));
}

/// Serves the project's working directory on loopback, as a crate registry or as the Hugging Face hub.
fn serve(project: &Project) -> (Daemon, String) {
    let script = gleaner_e2e::project_path("agent/tests/sweep/server.py");
    let server = Daemon::start(project.command("python3").arg(script), project.work_dir.path(), "server");
    let url = format!("http://{}", server.address());
    (server, url)
}

#[test]
fn cargo() {
    let project = Project::new(&[]);
    let (server, url) = serve(&project);
    let write = |path: &str, text: &str| {
        fs::create_dir_all(project.work_dir.join(path).parent().unwrap()).unwrap();
        fs::write(project.work_dir.join(path), text).unwrap();
    };
    write("index/config.json", &json!({"dl": format!("{url}/{{crate}}.crate")}).to_string());
    for name in ["stale", "kept"] {
        let package = |name: &str| format!("[package]\nname = '{name}'\nversion = '1.0.0'\nedition = '2021'\n");
        write(&format!("{name}-1.0.0/Cargo.toml"), &package(name));
        write(&format!("{name}-1.0.0/src/lib.rs"), "pub fn f() {}");
        run(&mut project.command(&format!("tar czf {name}.crate {name}-1.0.0")));
        let sum = run(&mut project.command(&format!("sha256sum {name}.crate")));
        let entry = json!({"name": name, "vers": "1.0.0", "deps": [], "cksum": sum[..64], "features": {}});
        write(&format!("index/{}/{}/{name}", &name[..2], &name[2..4]), &entry.to_string());
        write(
            &format!("{name}/Cargo.toml"),
            &format!("{}[dependencies]\n{name} = {{version = '1', registry = 'local'}}", package("user")),
        );
        write(&format!("{name}/src/lib.rs"), &format!("pub use {name}::f;"));
    }
    project.assert_evicts_only_the_unused("Cargo", |name| {
        let downloads = || server.log().matches(&format!("GET /{name}.crate")).count();
        let before = downloads();
        let target = ScratchDir::new();
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .arg("check")
            .current_dir(project.work_dir.join(name))
            .env("CARGO_HOME", project.cache.path())
            .env("CARGO_TARGET_DIR", target.path());
        run(cargo.env("CARGO_REGISTRIES_LOCAL_INDEX", format!("sparse+{url}/index/")).env("no_proxy", "127.0.0.1"));
        downloads() == before
    });
}

#[test]
fn hugging_face() {
    let project = Project::new(&[
        ("stale/config.json", "{}"),
        ("stale/weights", "stale weights"),
        ("kept/config.json", "{}"),
        ("kept/weights", "kept weights"),
    ]);
    let (server, url) = serve(&project);
    // The weights go into the shared blob directory through the library's own code, as after a Xet download.
    let script = "import hashlib, os, sys, huggingface_hub as hub\n\
        from huggingface_hub.utils._shared_blobs import publish_blob_to_shared_store as publish\n\
        name, cache = sys.argv[1], os.environ['HF_HUB_CACHE']\n\
        config, weights = (hub.hf_hub_download('org/' + name, file) for file in ('config.json', 'weights'))\n\
        assert open(config).read() == '{}' and open(weights).read() == name + ' weights'\n\
        blob = os.path.normpath(os.path.join(os.path.dirname(weights), os.readlink(weights)))\n\
        assert os.path.islink(blob) or publish(blob_path=blob, xet_hash=hashlib.sha256(name.encode()).hexdigest(), \
            cache_dir=cache, expected_size=os.path.getsize(blob))\n\
        assert not hub.scan_cache_dir().warnings if len(sys.argv) > 2 else True";
    let download = |arguments: &[&str]| {
        let mut python = Command::new(python_tool("python"));
        python.args(["-c", script]).args(arguments).env("HF_ENDPOINT", &url).env("HF_HUB_CACHE", project.cache.path());
        run(python
            .env("HF_HOME", project.work_dir.join("home"))
            .env("HF_HUB_DISABLE_TELEMETRY", "1")
            .env("no_proxy", "127.0.0.1"));
    };
    project.assert_evicts_only_the_unused("HuggingFace", |name| {
        let downloads = || server.log().matches(&format!("GET /org/{name}/")).count();
        let before = downloads();
        download(&[name]);
        // Both files, so the shared blob was evicted along with the model.
        assert!([0, 2].contains(&(downloads() - before)));
        downloads() == before
    });
    download(&["kept", "scan"]);
}

#[test]
fn open_and_mapped_files_are_spared_and_the_next_in_line_go_instead() {
    for layout in ["Files", "Trees"] {
        let cache = ScratchDir::with_files(64 * KIB, &[("open/f", 6), ("mapped/f", 5), ("next/f", 4), ("last/f", 3)]);
        let _open = File::open(cache.join("open/f")).unwrap();
        // The file is mapped and then closed, so only the mapping is left to show that it is in use.
        let script = "import ctypes, os, sys, time\n\
                      fd = os.open(sys.argv[1], os.O_RDONLY | os.O_NOATIME)\n\
                      ctypes.CDLL(None).mmap(None, 4096, 1, 1, fd, 0)\n\
                      os.close(fd); print('mapped', flush=True); time.sleep(600)";
        let logs = ScratchDir::new();
        let mapper = Daemon::start(
            Command::new("python3").args(["-c", script]).arg(cache.join("mapped/f")),
            logs.path(),
            "mapper",
        );
        wait_until("the mapping", || mapper.log().contains("mapped"));
        cache.sweep(layout, json!({"maxSize": "230Ki"}));
        assert_eq!(cache.files(), names(["last/f", "mapped/f", "open/f"]));
    }
}
