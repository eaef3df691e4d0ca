//! Drives a compiler of kernels or graphs through a Python script. No script needs a GPU.

use std::path::Path;

use gleaner_e2e::process::run;
use gleaner_e2e::{installed_tool, project_path};

use super::cut_offs::{Extent, ITEMS, Lookup, Tool, isolated_command};
use crate::support::ScratchDir;

/// A Python script that compiles something, and prints `hit` or `miss`. Each item gives it another constant.
pub struct Compiler {
    /// The Python environment, among the installed tools.
    pub environment: &'static str,
    pub script: &'static str,
    pub layout: &'static str,
    pub cache_dir: &'static str,
    /// The variable that moves the cache, if it is not in the home directory by default.
    pub cache_variable: Option<&'static str>,
    /// Whether each item has a cache of its own, in a directory below `cache_dir`.
    pub has_cache_per_item: bool,
    /// Inductor keeps a large precompiled header in the temporary directory, wherever its cache is.
    pub temp_dir: ScratchDir,
}

impl Tool for Compiler {
    fn layout(&self) -> &str {
        self.layout
    }

    fn cache_dir(&self) -> &str {
        self.cache_dir
    }

    fn max_permanent_bytes(&self) -> u64 {
        0
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let constant = 2 + ITEMS.iter().position(|other| *other == item).unwrap();
        let mut python = isolated_command(installed_tool(self.environment).join("bin/python"), home);
        python.arg(project_path("agent/tests/sweep/tools").join(self.script)).arg(constant.to_string());
        if extent == Extent::Whole {
            python.arg("whole");
        }
        python.env("TMPDIR", self.temp_dir.path());
        let mut cache = home.join(self.cache_dir);
        if self.has_cache_per_item {
            cache.push(item);
        }
        python.envs(self.cache_variable.map(|variable| (variable, cache)));
        python.env("VLLM_TARGET_DEVICE", "cpu").env("VLLM_NO_USAGE_STATS", "1").env("HF_HUB_OFFLINE", "1");
        match run(&mut python).lines().last() {
            Some("hit") => Lookup::Hit,
            Some("miss") => Lookup::Miss,
            other => panic!("{} printed {other:?}", self.script),
        }
    }
}
