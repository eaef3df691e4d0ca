//! What the shards on one device know about it together.
//!
//! Each open shard has a *view* of the device. The views that draw on one *space* share their readings, what they have
//! evicted and the work of a drain. With no quotas, a device is one space. Bytes and inodes are grouped separately,
//! because a quota may limit only one of them. A quota can come, change or go at any time, so each reading checks the
//! grouping again.

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::comparison::{UsageSource, share_space};
use super::drain::{Demand, Member};
use super::usage::{Amount, PerResource, Resource, Usage};
use super::{FreeCounters, trim_lock};
use crate::host::stat::FileId;

/// How often a view is compared with the device's other spaces, if its own capacity gives no sign of a change.
const SEARCH_INTERVAL: Duration = Duration::from_secs(60);

/// The position of a view in its [`Device`].
pub(super) type ViewId = usize;
type SpaceId = u64;

/// The directory that a view looks from.
#[derive(Clone, Copy, Debug)]
pub(super) struct Directory {
    pub id: FileId,
    /// Whether this is the top of the filesystem, which sees all that is freed under any quota.
    pub is_top: bool,
}

#[derive(Debug)]
struct View {
    directory: Directory,
    /// This is `None` once the shard has closed the directory.
    source: Option<Arc<dyn UsageSource>>,
    space: PerResource<SpaceId>,
    /// When the view is next compared with the other spaces. `None` means at its next reading.
    next_search: PerResource<Option<Instant>>,
    /// The latest reading of the view's spaces, whichever view took it.
    usage: Usage,
    /// What this view's shard has evicted, but has not yet shown up as free.
    /// A snapshot, a reflink or a reader that the agent cannot see may still hold it.
    pending_free: Amount,
    /// All the bytes that Gleaner has evicted from the view's space since the view was opened.
    evicted_bytes: u64,
    member: Option<Member>,
}

impl View {
    /// A hook's shard, for one, never takes a reading. Its view then says nothing about the device.
    fn has_reading(&self) -> bool {
        self.usage != Usage::default()
    }
}

/// The records of one device.
#[derive(Debug, Default)]
pub(super) struct Device {
    views: Vec<View>,
    last_space_id: SpaceId,
    pub free_counters: FreeCounters,
    pub trim_lock_holder: Option<trim_lock::Holder>,
}

impl Device {
    /// Adds a view. It is alone in its spaces until its first reading.
    pub fn open_view(&mut self, directory: Directory, source: Arc<dyn UsageSource>) -> ViewId {
        // A shard is opened again after every edit, and must not forget the space that has not come back.
        let earlier = self.views.iter().position(|view| view.source.is_none() && view.directory.id == directory.id);
        if let Some(id) = earlier {
            self.views[id].source = Some(source);
            return id;
        }

        let space = self.new_space();
        let view = View {
            directory,
            source: Some(source),
            space: PerResource { bytes: space, inodes: space },
            next_search: PerResource::default(),
            usage: Usage::default(),
            pending_free: Amount::ZERO,
            evicted_bytes: 0,
            member: None,
        };
        let unused = self.views.iter().position(|view| view.source.is_none() && view.pending_free == Amount::ZERO);
        if let Some(id) = unused {
            self.views[id] = view;
            return id;
        }
        self.views.push(view);
        self.views.len() - 1
    }

    pub fn close_view(&mut self, id: ViewId) {
        self.views[id].source = None;
    }

    pub fn member_mut(&mut self, id: ViewId) -> &mut Option<Member> {
        &mut self.views[id].member
    }

    pub fn usage(&self, id: ViewId) -> Usage {
        self.views[id].usage
    }

    pub fn record_evicted(&mut self, id: ViewId, amount: Amount) {
        self.views[id].pending_free += amount;
        for view in self.views_in_space_mut(id, Resource::Bytes) {
            view.evicted_bytes += amount.bytes;
        }
    }

    pub fn pending_free(&self, id: ViewId) -> Amount {
        let total = |resource| self.views_in_space(id, resource).map(|view| view.pending_free[resource]).sum();
        Amount { bytes: total(Resource::Bytes), inodes: total(Resource::Inodes) }
    }

    /// What will be in use once everything that was evicted has been freed.
    pub fn expected_used(&self, id: ViewId) -> Amount {
        self.usage(id).used - self.pending_free(id)
    }

    pub fn used_bytes_without_evictions(&self, id: ViewId) -> u64 {
        self.expected_used(id).bytes + self.views[id].evicted_bytes
    }

    pub fn demand(&self, id: ViewId) -> Demand {
        let Some(member) = &self.views[id].member else { return Demand::default() };
        let members_sharing = |resource| self.views_in_space(id, resource).filter_map(|view| view.member.as_ref());
        member.demand(members_sharing, self.usage(id), self.expected_used(id))
    }

    /// Takes a reading through one view, passes it to the views that share its spaces, and starts or ends drains.
    pub fn refresh(&mut self, id: ViewId, now: Instant) -> Result<Usage, Errno> {
        let source = self.views[id].source.clone().ok_or(Errno::BADF)?;
        let usage = source.read_usage()?;

        for resource in Resource::ALL {
            let has_left = self.leave_space_if_different(id, &*source, resource);
            let view = &self.views[id];
            let has_new_capacity = view.usage.capacity[resource] != usage.capacity[resource];
            let is_search_due = view.next_search[resource].is_none_or(|due| due <= now);
            if has_left || has_new_capacity || is_search_due {
                self.join_matching_space(id, &*source, resource);
                // A busy disk can make one space look like two for a moment, so a departure is checked again at once.
                self.views[id].next_search[resource] = if has_left { None } else { Some(now + SEARCH_INTERVAL) };
            }
            // The figures of a quota that has just been set are lower than the device's, and yet nothing was freed.
            if resource == Resource::Bytes && !has_left {
                self.count_freed_bytes(id, usage);
            }
            self.record_reading(id, usage, resource);
        }

        for id in 0..self.views.len() {
            let expected_used = self.expected_used(id);
            let view = &mut self.views[id];
            if let Some(member) = &mut view.member {
                member.update_drains(view.usage, expected_used);
            }
        }
        Ok(usage)
    }

    /// Gives the view a space of its own, and returns true, if the others in its space now report other figures.
    fn leave_space_if_different(&mut self, id: ViewId, source: &dyn UsageSource, resource: Resource) -> bool {
        let space = self.views[id].space[resource];
        let has_left = self.matches_space(id, source, space, resource) == Some(false);
        if has_left {
            self.views[id].space[resource] = self.new_space();
        }
        has_left
    }

    /// Moves the view to another space that reports the same figures, if there is one.
    fn join_matching_space(&mut self, id: ViewId, source: &dyn UsageSource, resource: Resource) {
        let views_with_reading = self.views.iter().filter(|view| view.has_reading());
        let mut spaces: Vec<SpaceId> = views_with_reading.map(|view| view.space[resource]).collect();
        spaces.sort_unstable();
        spaces.dedup();
        // The oldest space that matches wins, so that all the views that belong together end up in one.
        let own_space = self.views[id].space[resource];
        let has_company = self.other_sources(id, own_space, resource).next().is_some();
        spaces.retain(|space| *space < own_space || (*space > own_space && !has_company));

        let found = spaces.into_iter().find(|space| self.matches_space(id, source, *space, resource) == Some(true));
        let Some(found) = found else { return };
        let Some(last_reading) = self.views.iter().find(|view| view.space[resource] == found).map(|view| view.usage)
        else {
            return;
        };
        let view = &mut self.views[id];
        view.space[resource] = found;
        // What this view has evicted may have been freed before the last reading of the space that it joins.
        let change = view.usage.used[resource].abs_diff(last_reading.used[resource]);
        view.pending_free[resource] = view.pending_free[resource].saturating_sub(change);
        view.usage.used[resource] = last_reading.used[resource];
    }

    /// Whether `source` draws on `space`. It is `None` if no other view of that space can be read.
    fn matches_space(&self, id: ViewId, source: &dyn UsageSource, space: SpaceId, resource: Resource) -> Option<bool> {
        self.other_sources(id, space, resource).find_map(|other| share_space(source, other, resource).ok())
    }

    /// The open directories of `space`, apart from that of the view `id`.
    fn other_sources(&self, id: ViewId, space: SpaceId, resource: Resource) -> impl Iterator<Item = &dyn UsageSource> {
        let others = self.views.iter().enumerate().filter(move |(other_id, _)| *other_id != id);
        others.filter(move |(_, view)| view.space[resource] == space).filter_map(|(_, view)| view.source.as_deref())
    }

    fn count_freed_bytes(&mut self, id: ViewId, usage: Usage) {
        // What is freed under a quota shows at the top of the filesystem too, and must not be counted twice.
        let top = self.views.iter().find(|view| view.directory.is_top && view.source.is_some() && view.has_reading());
        let view = &self.views[id];
        if top.is_none_or(|top| top.space.bytes == view.space.bytes) {
            self.free_counters.freed_bytes += (view.usage.used - usage.used).bytes;
        }
    }

    fn record_reading(&mut self, id: ViewId, usage: Usage, resource: Resource) {
        // A change in either direction counts against what is pending. A fall is evicted space being freed.
        // A rise means that other programs are writing, and their writes may have hidden a fall.
        let mut change = usage.used[resource].abs_diff(self.usage(id).used[resource]);
        for view in self.views_in_space_mut(id, resource) {
            let settled = change.min(view.pending_free[resource]);
            view.pending_free[resource] -= settled;
            change -= settled;
            view.usage.used[resource] = usage.used[resource];
            view.usage.capacity[resource] = usage.capacity[resource];
        }
    }

    fn new_space(&mut self) -> SpaceId {
        self.last_space_id += 1;
        self.last_space_id
    }

    /// The view `id`, and those that draw on the same space for `resource`.
    fn views_in_space(&self, id: ViewId, resource: Resource) -> impl Iterator<Item = &View> {
        let space = self.views[id].space[resource];
        self.views.iter().filter(move |view| view.space[resource] == space)
    }

    fn views_in_space_mut(&mut self, id: ViewId, resource: Resource) -> impl Iterator<Item = &mut View> {
        let space = self.views[id].space[resource];
        self.views.iter_mut().filter(move |view| view.space[resource] == space)
    }
}
