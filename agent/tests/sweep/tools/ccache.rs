//! The layout `Ccache`, with ccache.

use std::fs;
use std::path::Path;

use gleaner_e2e::files;
use gleaner_e2e::process::run;

use super::cut_offs::{
    Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle,
    isolated_command,
};
use super::registry::{padding, write};
use super::snapshot::pass_days;
use crate::support::{ScratchDir, directory_shard, one_week_max_age, sweep};

/// Each item is two source files, of which one is rarely compiled.
struct Ccache {
    sources: ScratchDir,
}

impl Ccache {
    fn new() -> Self {
        let sources = ScratchDir::new();
        for item in ITEMS {
            for name in [format!("{item}_common"), format!("{item}_rare")] {
                write(sources.join(&format!("{name}.c")), format!("char text[] = \"{}\";", padding(&name)));
            }
        }
        // ccache distrusts a source file that has only just been written.
        files::set_age_recursively(sources.path(), 1);
        Self { sources }
    }

    fn compile(&self, home: &Path, name: &str) -> Lookup {
        let output_dir = ScratchDir::new();
        let mut ccache = isolated_command("ccache", home);
        ccache.env("CCACHE_DIR", home.join(self.cache_dir())).env("CCACHE_STATSLOG", output_dir.join("results"));
        // Later releases keep a table of 5.6 MiB in `tmp`, which never goes and would dwarf the items.
        ccache.env("CCACHE_NOINODECACHE", "1");
        // With hard links, a result is several files.
        ccache.env("CCACHE_HARDLINK", "1").current_dir(self.sources.path());
        run(ccache.args(["cc", "-c", &format!("{name}.c"), "-o"]).arg(output_dir.join("object.o")));

        let object = fs::read(output_dir.join("object.o")).unwrap();
        assert!(String::from_utf8_lossy(&object).contains(&padding(name)));
        Lookup::hit_if(fs::read_to_string(output_dir.join("results")).unwrap().contains("_cache_hit"))
    }
}

impl Tool for Ccache {
    fn layout(&self) -> &str {
        "Ccache"
    }

    fn cache_dir(&self) -> &str {
        ".ccache"
    }

    fn settings(&self) -> Vec<(&str, String)> {
        vec![(".ccache/ccache.conf", "max_size = 1G\n".into())]
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let common = self.compile(home, &format!("{item}_common"));
        if extent == Extent::Part {
            return common;
        }
        let rare = self.compile(home, &format!("{item}_rare"));
        Lookup::hit_if([common, rare] == [Lookup::Hit; 2])
    }
}

#[test]
fn the_layout_evicts_only_the_idle() {
    assert_layout_evicts_only_the_idle(&Ccache::new());
}

#[test]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&Ccache::new());
}

#[test]
fn ccache_s_own_cleanup_corrects_its_counts_after_a_sweep() {
    let tool = Ccache::new();
    let home = ScratchDir::new();
    let cache = home.join(tool.cache_dir());
    let ccache = |flag| run(isolated_command("ccache", home.path()).env("CCACHE_DIR", &cache).arg(flag));
    let counted_files = || -> u64 {
        let stats = ccache("--print-stats");
        stats.lines().find_map(|line| line.strip_prefix("files_in_cache\t")).unwrap().parse().unwrap()
    };
    tool.use_item(home.path(), "idle", Extent::Part);
    let files_per_item = counted_files();
    pass_days(home.path(), 30);
    tool.use_item(home.path(), "kept", Extent::Part);

    sweep(directory_shard(&cache, "Ccache", one_week_max_age()));
    assert_eq!(counted_files(), 2 * files_per_item);
    ccache("--cleanup");
    assert_eq!(counted_files(), files_per_item);
}
