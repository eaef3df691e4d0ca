//! The two directories of pnpm: its store of package files, and its cache of registry metadata and `dlx` installs.

use super::{EntryPattern, HEX, LastUseRule, LayoutSpec};

pub fn store_or_cache() -> LayoutSpec {
    // The shard may be one version of the store, such as `v10`, or a directory above it.
    let version = "{,v[0-9]*/,store/v[0-9]*/}";
    let hash = format!("{HEX}{HEX}/{}*", HEX.repeat(8));
    LayoutSpec {
        markers: &[
            "{files,index}/[0-9a-f][0-9a-f]",
            "v{3,1[0-9]}/{files,index,index.db,metadata*}",
            "store/v{3,1[0-9]}",
            "metadata*-v[0-9]*",
            "metadata{,-full}/registry.*",
            "dlx/*/pkg",
        ],
        // pnpm looks for each of a package's files on every install, and fetches the package again if one is gone.
        entries: vec![
            EntryPattern::files(format!("{version}index/{hash}"), 0),
            EntryPattern::files(format!("{version}files/{hash}"), 0),
            EntryPattern::files(format!("{version}metadata*/**/*.{{json,jsonl}}"), 0),
            EntryPattern::trees(format!("{version}dlx/*"), 0),
            // A pnpm that is killed leaves these behind.
            EntryPattern::trees(format!("{version}{{tmp/_tmp_*,.tmp/pnpm-*,download-??????,tarball-??????}}"), 0),
        ],
        last_use_rule: LastUseRule::MtimeAtimeOrLink,
        partial_downloads: &["{,v[0-9]*/}metadata*/**/*_tmp_*"],
        // Projects link into `links`, and only pnpm knows which parts of it they still need.
        kept: vec![
            "{,v[0-9]*/,store/v[0-9]*/}{links,projects,server,index.db*,index.fallback*,lockfile-verified.jsonl}",
            "{global,.tools}",
        ],
        // A pnpm process remembers the directories that it has made.
        required_dirs: &["**"],
        ..LayoutSpec::default()
    }
}
