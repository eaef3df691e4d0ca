//! Measures one file of an entry: its size, its timestamps, and any reason to keep it that its metadata shows.

use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::FileType;

use super::{Scan, ScannedFile, Visitor};
use crate::driver::directory::entry::{Entry, EntryKind, KeepReason};
use crate::driver::directory::layouts::LastUseRule;
use crate::driver::directory::small_files::stat_path;
use crate::driver::directory::{access, hard_links};
use crate::host::lock;
use crate::host::space::Amount;
use crate::host::stat::Stat;

impl<V: Visitor> Scan<'_, V> {
    /// Measures `file` as an entry by itself. The caller merges that into the whole entry, if there is more of it.
    pub(super) fn measure(&self, file: &ScannedFile<'_>, kind: EntryKind, tier: u8) -> Entry {
        let layout = &self.cache.layout;
        let owner_marks_hits = matches!(layout.spec.last_use_rule, LastUseRule::Mtime { .. });
        let can_show_use = file.is_regular() || (file.is_dir() && owner_marks_hits);
        let use_rule = (can_show_use && layout.shows_use(file.path)).then_some(layout.use_rule);

        let mut entry = Entry::new(kind, tier, file.stat.id);
        entry.add_file(file.stat, self.count_size(file.stat), use_rule, self.rules.now);
        entry.has_linked_files = hard_links::has_other_names(file.stat);

        if self.cache.pins.matches(file.path) {
            entry.keep(KeepReason::Pinned);
        }
        if file.stat.is_immutable || (file.is_dir() && access::cannot_be_emptied(file.dir_fd, file.name, file.stat)) {
            entry.keep(KeepReason::Obstructed);
        }
        if let Some(reason) = self.skipped.and_then(|skipped| skipped.reason_for(file.stat.id)) {
            entry.keep(reason);
        }
        self.predict_open_check(file.stat, &mut entry);
        entry
    }

    /// Marks the entry if a job's check would keep this file, as far as that can be told without touching it.
    pub(super) fn predict_open_check(&self, stat: &Stat, entry: &mut Entry) {
        let Some(processes) = &self.processes else { return };
        // A young entry is kept anyway, and its age is the better reason to give.
        if self.rules.is_young(entry.last_activity) {
            return;
        }
        if processes.contains(stat) {
            entry.keep(KeepReason::InUse);
        } else if stat.kind == FileType::RegularFile && self.cache.probe.will_keep_unchecked(stat) {
            entry.keep(KeepReason::Unchecked);
        }
    }

    /// Adds the timestamps of the other files whose use counts as that of the entry at `path`.
    pub(super) fn add_use_of_proxies(&self, path: &Path, entry: &mut Entry) {
        let Some(proxies_of) = self.cache.layout.spec.use_proxies else { return };
        for proxy in proxies_of(&self.cache.root, path) {
            let Ok(stat) = stat_path(&self.cache.root, &proxy) else { continue };
            entry.add_file(&Stat { bytes: 0, ..stat }, Amount::ZERO, Some(self.cache.layout.use_rule), self.rules.now);
        }
    }

    /// Keeps the tree at `path` if one of the files that stand for its users is open.
    pub(super) fn check_open_proxies(&self, path: &Path, entry: &mut Entry, is_about_to_go: bool) {
        let Some(proxies_of) = self.cache.layout.spec.open_proxies else { return };
        if !is_about_to_go && self.processes.is_none() {
            return;
        }
        for proxy in proxies_of(&self.cache.root, path) {
            let Ok((dir_fd, name)) = self.cache.root.open_parent(&proxy) else { continue };
            let Ok(stat) = Stat::at(&dir_fd, name) else { continue };
            self.predict_open_check(&stat, entry);

            let is_reachable_twice = true;
            if is_about_to_go
                && let Err(reason) = self.cache.probe.check(dir_fd.as_fd(), name, &stat, is_reachable_twice)
            {
                entry.keep(reason.into());
            }
            if entry.keep_reason.is_some() {
                return;
            }
        }
    }

    /// Returns what this name adds to the shard's size. Call it once for each name, since hard links are tracked here.
    pub(super) fn count_size(&self, stat: &Stat) -> Amount {
        match self.hard_links {
            Some(tracked) if hard_links::has_other_names(stat) => lock(tracked).count_name(stat),
            _ => Amount { bytes: stat.bytes, inodes: 1 },
        }
    }
}
