//! The layout `Pip`, with pip.

use std::fs;
use std::path::Path;

use gleaner_e2e::process::run;
use gleaner_e2e::{installed_tool, python_tool};

use super::cut_offs::{
    Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle,
};
use super::registry::{Registry, padding, tar, write, zip};
use crate::support::ScratchDir;

/// It keeps a response as two files, in `http-v2`.
const CURRENT_RELEASE: &str = "26.3.1";
/// It keeps a response as one file, in `http`.
const OLD_RELEASE: &str = "23.2.1";

/// A build backend that needs no other package. It hands over a wheel that is in the source archive.
const BACKEND: &str = "import glob, shutil\n\
    def build_wheel(directory, *args, **kwargs):\n    \
        [wheel] = glob.glob('*.whl')\n    shutil.copy(wheel, directory)\n    return wheel\n";

/// Each item is three packages: a wheel, a source archive that pip builds a wheel from, and a rarely needed wheel.
struct Pip {
    registry: Registry,
    release: &'static str,
}

impl Pip {
    fn new(release: &'static str) -> Self {
        let registry = Registry::start();
        for item in ITEMS {
            for name in [item.to_string(), format!("{item}rare")] {
                write_wheel(&registry.dir.join(&name), &name);
            }

            let name = format!("{item}source");
            let top = format!("{name}-1.0");
            let sources = ScratchDir::new();
            write_wheel(&sources.join(&top), &name);
            write(sources.join(&top).join("backend.py"), BACKEND);
            write(
                sources.join(&top).join("pyproject.toml"),
                "[build-system]\nrequires = []\nbuild-backend = 'backend'\nbackend-path = ['.']\n",
            );
            tar(&registry.dir.join(&format!("{name}/{top}.tar.gz")), &sources, &top);
        }
        Self { registry, release }
    }
}

fn write_wheel(dir: &Path, name: &str) {
    let contents = ScratchDir::new();
    write(contents.join(&format!("{name}.txt")), padding(name));
    let info = contents.join(&format!("{name}-1.0.dist-info"));
    write(info.join("METADATA"), format!("Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n"));
    write(info.join("WHEEL"), "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n");
    write(info.join("RECORD"), "");
    zip(&dir.join(format!("{name}-1.0-py3-none-any.whl")), &contents);
}

impl Tool for Pip {
    fn layout(&self) -> &str {
        "Pip"
    }

    fn cache_dir(&self) -> &str {
        ".cache/pip"
    }

    fn settings(&self) -> Vec<(&str, String)> {
        // pip caches plain HTTP only from a trusted host.
        let index = format!("index-url = {}\ntrusted-host = 127.0.0.1\n", self.registry.url);
        vec![(".config/pip/pip.conf", format!("[global]\n{index}disable-pip-version-check = true\n"))]
    }

    fn inner_dirs(&self) -> Vec<&str> {
        vec![".cache/pip/wheels"]
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let mut names = vec![item.to_string(), format!("{item}source")];
        if extent == Extent::Whole {
            names.push(format!("{item}rare"));
        }
        let target = ScratchDir::new();
        let mut python = self.registry.client(python_tool("python"), home);
        python.env("PYTHONPATH", installed_tool(&format!("pip-{}", self.release)));
        // pip asks any `rustc` on the path for its version, and rustup would then set itself up in the home directory.
        python.env("PATH", "");
        python.env("PIP_CONFIG_FILE", home.join(".config/pip/pip.conf"));
        python.args(["-S", "-m", "pip", "install", "--no-build-isolation", "--target"]).arg(target.path()).args(&names);

        let mut log = String::new();
        let download = self.registry.lookup("-1.0", || log = run(&mut python));
        for name in names {
            assert!(fs::read_to_string(target.join(&format!("{name}.txt"))).unwrap() == padding(&name), "{name}");
        }
        Lookup::hit_if(download == Lookup::Hit && !log.contains("Building wheel"))
    }
}

#[test]
fn the_layout_evicts_only_the_idle() {
    assert_layout_evicts_only_the_idle(&Pip::new(CURRENT_RELEASE));
}

#[test]
#[ignore = "runs pip over a hundred times"]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&Pip::new(CURRENT_RELEASE));
}

#[test]
#[ignore = "runs pip over a hundred times"]
fn the_layout_evicts_only_what_an_old_pip_leaves_idle() {
    assert_layout_evicts_only_the_idle(&Pip::new(OLD_RELEASE));
}
