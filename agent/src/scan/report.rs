//! What a scan has found, as JSON and as text. The text is a manifest, with everything but the policy in comments.

use std::path::{Path, PathBuf};

use gleaner_crds::Bytes;
use gleaner_crds::shard::Layout;
use gleaner_daemon::output::table;
use jiff::Timestamp;
use serde::Serialize;

use super::discovery::Finding;
use super::policy;
use crate::driver::directory::inspection::Inspection;
use crate::driver::directory::recognition::{KnownTree, Remedy};
use crate::driver::listing::escape_path;
use crate::host::clock::to_timestamp;

/// A measured cache.
pub struct FoundCache {
    pub path: PathBuf,
    pub finding: Finding,
    /// The layout that a shard at this path needs, if one is known to be safe.
    pub layout: Option<Layout>,
    pub size: Inspection,
    /// How many directories `size` covers. Parts of caches are reported together, under the path of the first.
    pub parts: u64,
    /// Other findings lie within this one, and `size` leaves them out.
    pub holds_other_caches: bool,
    /// The mount does not record the reads that the cache's last use depends on.
    pub hides_reads: bool,
}

/// The JSON output. Scripts depend on the names of these fields.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    path: String,
    /// The largest comes first.
    caches: Vec<CacheLine>,
    unreadable_directories: Vec<String>,
    skipped_mounts: Vec<String>,
    /// A manifest for the caches that have a layout.
    policy: Option<String>,
    #[serde(skip)]
    policy_for_unknown_caches: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct CacheLine {
    path: String,
    description: String,
    layout: Option<Layout>,
    bytes: u64,
    entries: u64,
    idle_7d_bytes: u64,
    idle_30d_bytes: u64,
    last_use: Option<Timestamp>,
    /// What the user should know or do about this cache.
    notes: Vec<String>,
}

impl FoundCache {
    pub fn is_part_of_same_kind(&self, other: &Self) -> bool {
        matches!((self.finding, other.finding), (Finding::PartOfCache(a), Finding::PartOfCache(b)) if std::ptr::eq(a, b))
    }

    pub fn add_part(&mut self, part: &Self) {
        self.size.merge(&part.size);
        self.parts += 1;
    }

    fn description(&self) -> String {
        match self.finding {
            Finding::Cache(tree) => tree.description.into(),
            Finding::PartOfCache(tree) if self.parts == 1 => format!("part of {}", tree.description),
            Finding::PartOfCache(tree) => format!("one of {} parts of {}", self.parts, tree.description),
            Finding::UnknownCache if self.holds_other_caches => "not recognised, apart from the caches in it".into(),
            Finding::UnknownCache => "not recognised".into(),
            Finding::NoCache(tree) => format!("not a cache: all or part of {}", tree.description),
        }
    }

    fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        match self.finding {
            Finding::Cache(KnownTree { remedy: Remedy::Layout(_), .. })
            | Finding::UnknownCache
            | Finding::NoCache(_) => {}
            Finding::Cache(tree) => notes.push(tree.remedy.advice()),
            Finding::PartOfCache(tree) => notes.push(format!("find its top directory, and {}", tree.remedy.advice())),
        }
        if self.layout.is_some() && policy::path_for_policy(self).is_none() {
            notes.push("a policy cannot hold this path, so move the cache to a shorter or plainer one".into());
        }
        if self.hides_reads {
            notes.push("its mount may not record reads, so it can be less idle than it seems".into());
        }
        if self.size.unreadable > 0 {
            notes.push(format!("what could not be read in it is left out (paths: {})", self.size.unreadable));
        }
        notes
    }

    fn to_line(&self) -> CacheLine {
        CacheLine {
            path: escape_path(&self.path),
            description: self.description(),
            layout: self.layout,
            bytes: self.size.bytes,
            entries: self.size.entries,
            idle_7d_bytes: self.size.idle_week_bytes,
            idle_30d_bytes: self.size.idle_month_bytes,
            last_use: self.size.last_use.and_then(to_timestamp),
            notes: self.notes(),
        }
    }
}

impl Report {
    pub fn new(
        path: &Path,
        mut caches: Vec<FoundCache>,
        unreadable_dirs: &[PathBuf],
        skipped_mounts: &[PathBuf],
    ) -> Self {
        // The policy keeps the order of the paths, so that its shards have the same names in the next scan.
        let policy = policy::for_known_caches(&caches);
        let policy_for_unknown_caches = policy::for_unknown_caches(&caches);
        caches.sort_by_key(|cache| std::cmp::Reverse(cache.size.bytes));
        Self {
            path: escape_path(path),
            caches: caches.iter().map(FoundCache::to_line).collect(),
            unreadable_directories: unreadable_dirs.iter().map(|dir| escape_path(dir)).collect(),
            skipped_mounts: skipped_mounts.iter().map(|dir| escape_path(dir)).collect(),
            policy,
            policy_for_unknown_caches,
        }
    }

    pub fn to_text(&self) -> String {
        let mut paragraphs = vec![self.table()];
        let notes = self.notes();
        if !notes.is_empty() {
            paragraphs.push(notes.join("\n"));
        }
        paragraphs.push(if self.policy.is_some() {
            "Save this output as policy.yaml. To see what the policy would remove, run:\n  \
             gleaner-agent sweep -f policy.yaml --dry-run --summary"
                .into()
        } else {
            format!("No cache that Gleaner has a layout for was found in {}.", self.path)
        });

        let mut text = as_comment(&paragraphs.join("\n\n"));
        text += self.policy.as_deref().unwrap_or_default();
        if let Some(policy) = &self.policy_for_unknown_caches {
            let advice = "Gleaner does not know what wrote the directories below. Uncomment a shard only if it is a \
                          cache,\nand if its program can lose any one file in it.";
            text += &format!("\n{}", as_comment(&format!("{advice}\n---\n{policy}")));
        }
        text
    }

    fn table(&self) -> String {
        let rows = self.caches.iter().map(|cache| {
            [
                Bytes(cache.bytes).to_string(),
                Bytes(cache.idle_7d_bytes).to_string(),
                Bytes(cache.idle_30d_bytes).to_string(),
                cache.last_use.map_or("-".into(), |time| time.strftime("%Y-%m-%d").to_string()),
                cache.description.clone(),
                cache.path.clone(),
            ]
        });
        table(["SIZE", "IDLE 7d", "IDLE 30d", "LAST USE", "WHAT", "PATH"], rows)
    }

    fn notes(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for cache in &self.caches {
            lines.extend(cache.notes.iter().map(|note| format!("{}: {note}.", cache.path)));
        }
        if let Some(example) = self.unreadable_directories.first() {
            let count = self.unreadable_directories.len();
            lines.push(format!(
                "Directories that could not be read: {count}, such as {example}. Scan as root to see them."
            ));
        }
        if let Some(example) = self.skipped_mounts.first() {
            let count = self.skipped_mounts.len();
            lines.push(format!("Mounts that are not local disks, and were left out: {count}, such as {example}."));
        }
        lines
    }
}

/// YAML allows no noncharacter in a comment, and some readers end a comment at a Unicode line separator.
fn as_comment(text: &str) -> String {
    let text = text.replace(['\u{2028}', '\u{2029}', '\u{feff}', '\u{fffe}', '\u{ffff}'], "\u{fffd}");
    text.lines().map(|line| format!("{}\n", format!("# {line}").trim_end())).collect()
}
