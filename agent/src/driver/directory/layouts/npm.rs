//! The cache of npm, with the packages that `npx` has installed.

use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;

use super::{EntryPattern, LayoutSpec};
use crate::driver::directory::references::IndexSpec;

pub fn cache() -> LayoutSpec {
    LayoutSpec {
        markers: &["{_cacache,_npx}"],
        entries: vec![
            EntryPattern::files("_cacache/index-v5/??/??/*", 0),
            EntryPattern::files("_cacache/content-v2/*/??/??/*", 1),
            EntryPattern::trees("{_npx,_cacache/tmp}/*", 0),
            EntryPattern::files("{_logs,_prebuilds,_libvips}/*", 0),
        ],
        // npm fails a command if an index file names content that is gone.
        index: Some(IndexSpec { dir: "_cacache/index-v5", named_paths: content_named_by }),
        partial_downloads: &["_cacache/tmp/*"],
        kept: vec![
            "_cacache/{_lastverified,CACHEDIR.TAG}",
            "{_locks,_tuf,_update-notifier-last-checked,*.json,.npmrc}",
        ],
        removable_dirs: &["_cacache/{index-v5,content-v2/*}/??/??"],
        ..LayoutSpec::default()
    }
}

/// The field of an index record that names its content. It is null in the record of a deletion.
#[derive(Deserialize)]
struct Record {
    integrity: Option<String>,
}

/// An index file has a line `CHECKSUM\tJSON` for each record. npm, too, passes over a line that it cannot parse.
fn content_named_by(index_file: &str) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for line in index_file.lines() {
        let Some((_checksum, json)) = line.split_once('\t') else { continue };
        let Ok(Record { integrity: Some(hashes) }) = serde_json::from_str(json) else { continue };
        paths.extend(hashes.split_whitespace().filter_map(content_path));
    }
    paths
}

/// Turns a hash such as `sha512-BASE64` into the path that is named after it.
fn content_path(hash: &str) -> Option<PathBuf> {
    let (algorithm, digest_and_options) = hash.split_once('-')?;
    let digest = hex::encode(BASE64_STANDARD.decode(digest_and_options.split('?').next()?).ok()?);
    Some(format!("_cacache/content-v2/{algorithm}/{}/{}/{}", digest.get(..2)?, digest.get(2..4)?, &digest[4..]).into())
}
