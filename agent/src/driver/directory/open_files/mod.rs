//! Finds out whether any process is using a file.
//!
//! The kernel grants a write [`lease`] only on a file that nobody else has open. Asking for one sees into every
//! container, and the answer is true at that instant. But while the lease is held, another program's `open` has to
//! wait or fails, so **only a file that is about to be removed is ever leased**. A [`trial`] shows what leases can
//! see on a mount.
//!
//! Reading `/proc` ([`processes`]) disturbs nobody, but sees only the processes in the agent's own PID namespace. It
//! serves dry runs, and whatever leases cannot see.

mod lease;
mod processes;
mod trial;

use std::ffi::OsStr;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rustix::fs::{FileType, FlockOperation, Mode, OFlags, flock, openat};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, connect, socket_with};
use rustix::process::geteuid;
use rustix::thread::{CapabilitySet, capabilities};

pub use processes::FilesOfProcesses;

use super::access::WidenedMode;
use super::entry::KeepReason;
use crate::host::mounts::Mount;
use crate::host::root::Root;
use crate::host::stat::Stat;
use crate::host::{ShardDir, lock};
use trial::{RunningTrial, Trial};

/// How long to wait for a trial before going on without its result.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(3);

const OPEN_FLAGS: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::NOCTTY).union(OFlags::CLOEXEC);

/// Checks whether the files on one mount are in use.
#[derive(Debug)]
pub struct OpenFileProbe {
    mount: Mount,
    /// It is `None` on a filesystem that is not local. Leases there say nothing of other machines, and NFS refuses
    /// them for reasons of its own, which would make every file seem open.
    trial: Option<Trial>,
    /// A trial that has not ended in time.
    late_trial: Option<RunningTrial>,
    /// The user has chosen to evict a file whose check the kernel refuses.
    evicts_unchecked: bool,
    /// Without `CAP_LEASE`, the agent can lease only the files of this user, its own.
    only_leases_of: Option<u32>,
    /// See [`Self::exclude_other_threads`].
    shared_file_lock: Mutex<()>,
    /// The last reading of `/proc`.
    processes: Mutex<Option<Arc<FilesOfProcesses>>>,
    /// The error of the latest check that the kernel refused.
    last_refusal: Mutex<Option<Errno>>,
}

/// Why a file must stay although it was about to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MayBeInUse {
    /// Another process is using the file.
    Seen,
    /// The check could not be made.
    Unchecked,
}

impl From<MayBeInUse> for KeepReason {
    fn from(reason: MayBeInUse) -> Self {
        match reason {
            MayBeInUse::Seen => Self::InUse,
            MayBeInUse::Unchecked => Self::Unchecked,
        }
    }
}

impl OpenFileProbe {
    /// Tries what leases can see in the shard's directory.
    pub fn new(shard_dir: &ShardDir, evicts_unchecked: bool) -> Self {
        let mut probe = Self { evicts_unchecked, ..Self::without_trial(shard_dir) };
        if shard_dir.mount.is_local() {
            probe.run_trial(&shard_dir.root);
        }
        probe
    }

    /// A probe that takes no lease, and so sees only what `/proc` shows.
    pub fn without_trial(shard_dir: &ShardDir) -> Self {
        Self {
            mount: shard_dir.mount.clone(),
            trial: None,
            late_trial: None,
            evicts_unchecked: false,
            only_leases_of: (!has_capabilities(CapabilitySet::LEASE)).then(|| geteuid().as_raw()),
            shared_file_lock: Mutex::default(),
            processes: Mutex::default(),
            last_refusal: Mutex::default(),
        }
    }

    /// Repeats a trial that did not succeed, because the disk may have been full or a sysctl may have been changed.
    pub fn repeat_failed_trial(&mut self, root: &Arc<Root>) {
        if let Some(Trial::NotMade(_) | Trial::Refused(_)) = self.trial {
            self.run_trial(root);
        }
    }

    /// Starts a trial and waits for it, or else looks whether a late one has ended.
    fn run_trial(&mut self, root: &Arc<Root>) {
        let timeout = if self.late_trial.is_some() { Duration::ZERO } else { TRIAL_TIMEOUT };
        let running = self.late_trial.take().unwrap_or_else(|| RunningTrial::start(root.clone()));
        let result = running.wait(timeout);
        if result.is_none() {
            self.late_trial = Some(running);
        }
        self.trial = Some(result.unwrap_or(Trial::NotMade(Errno::TIMEDOUT)));
    }

    /// Returns a guard to hold until a checked file is closed again, if two of the agent's threads can reach that file.
    /// The check opens the file, so without the guard each thread could take the other for a user of it.
    pub fn exclude_other_threads(&self, is_reachable_twice: bool) -> Option<MutexGuard<'_, ()>> {
        is_reachable_twice.then(|| lock(&self.shared_file_lock))
    }

    /// Checks one name of any type, in an entry that is about to go.
    pub fn check(
        &self,
        dir: BorrowedFd<'_>,
        name: &OsStr,
        stat: &Stat,
        is_reachable_twice: bool,
    ) -> Result<(), MayBeInUse> {
        let _guard = self.exclude_other_threads(is_reachable_twice);
        let unchecked = |errno| self.refuse(errno).map(|()| false);
        let is_in_use = match stat.kind {
            FileType::RegularFile => return self.open_exclusively(dir, name).map(drop),
            FileType::Directory if self.files_of_processes().contains(stat) => true,
            FileType::Directory => is_flocked(dir, name).or_else(unchecked)?,
            FileType::Socket => has_bound_socket(dir, name).or_else(unchecked)?,
            FileType::Symlink => false,
            _ => self.files_of_processes().contains(stat),
        };
        if is_in_use { Err(MayBeInUse::Seen) } else { Ok(()) }
    }

    /// Opens a regular file that is about to go and that nobody else has open. Until it is closed, whoever else tries
    /// to open it has to wait.
    ///
    /// The result is `None` if the file is gone, or if it may go without a lease.
    pub fn open_exclusively(&self, dir: BorrowedFd<'_>, name: &OsStr) -> Result<Option<OwnedFd>, MayBeInUse> {
        let can_leases_see_all = matches!(self.trial, Some(Trial::SeesOpenAndMapped));
        if !can_leases_see_all && Stat::at(dir, name).is_ok_and(|stat| self.files_of_processes().contains(&stat)) {
            return Err(MayBeInUse::Seen);
        }
        if self.trial.is_none() {
            return Ok(None);
        }

        let leased = open_to_read(dir, name).and_then(|file| lease::take(&file).map(|()| file));
        match leased {
            Ok(_) if self.trial == Some(Trial::SeesNothing) => self.refuse(Errno::OPNOTSUPP).map(|()| None),
            Ok(file) => Ok(Some(file)),
            Err(Errno::AGAIN) => Err(MayBeInUse::Seen),
            // The file has gone or has become a link, as the caller will find.
            Err(Errno::NOENT | Errno::LOOP) => Ok(None),
            Err(errno) => self.refuse(errno).map(|()| None),
        }
    }

    fn refuse(&self, errno: Errno) -> Result<(), MayBeInUse> {
        if self.evicts_unchecked {
            return Ok(());
        }
        *lock(&self.last_refusal) = Some(errno);
        Err(MayBeInUse::Unchecked)
    }

    /// The error with which the kernel last refused a check.
    pub fn last_refusal(&self) -> Option<Errno> {
        *lock(&self.last_refusal)
    }

    /// Whether it is known beforehand that the kernel will refuse the check of this regular file, and that it will stay.
    pub fn will_keep_unchecked(&self, file: &Stat) -> bool {
        match self.trial {
            Some(Trial::Refused(errno)) => self.refuse(errno).is_err(),
            Some(Trial::SeesNothing) => self.refuse(Errno::OPNOTSUPP).is_err(),
            // An agent on a read-only mount only observes, and says what one with all its capabilities would do.
            None | Some(Trial::NotMade(Errno::ROFS)) => false,
            Some(_) => {
                self.only_leases_of.is_some_and(|user| user != file.owner) && self.refuse(Errno::ACCESS).is_err()
            }
        }
    }

    /// What the processes that the agent can see are using, as of a recent reading of `/proc`.
    pub fn files_of_processes(&self) -> Arc<FilesOfProcesses> {
        let mut last = lock(&self.processes);
        last.take_if(|reading| reading.is_outdated());
        last.get_or_insert_with(|| Arc::new(FilesOfProcesses::read(&self.mount))).clone()
    }

    /// Drops the last reading of `/proc`, so that the next check makes a new one.
    pub fn forget_processes(&self) {
        *lock(&self.processes) = None;
    }

    /// Says which open files can be seen here, in a sentence or two for `status.guarantee`.
    pub fn guarantee(&self) -> String {
        let unchecked = if self.evicts_unchecked { "can be evicted (evictUnchecked)" } else { "are kept" };
        let seen = match self.trial {
            None => {
                return "Open files cannot be seen on this filesystem, except in the agent's own PID namespace.".into();
            }
            Some(Trial::Refused(errno)) => {
                return format!("The kernel refuses to say which files are open ({errno}), so all {unchecked}.");
            }
            Some(Trial::SeesNothing) => return format!("The kernel does not see open files here, so all {unchecked}."),
            Some(Trial::NotMade(errno)) => {
                return format!(
                    "The check for open files could not be tried ({errno}). Files that it fails on {unchecked}."
                );
            }
            Some(Trial::SeesOnlyOpen) => "Open files are spared. One that is mapped and not open can be evicted.",
            Some(Trial::SeesOpenAndMapped) => "Open and mapped files are spared.",
        };

        if has_capabilities(CapabilitySet::LEASE | CapabilitySet::DAC_OVERRIDE) {
            return seen.into();
        }
        format!("{seen} Other users' files cannot be checked without CAP_LEASE and CAP_DAC_OVERRIDE, and {unchecked}.")
    }
}

fn has_capabilities(needed: CapabilitySet) -> bool {
    capabilities(None).is_ok_and(|sets| sets.effective.contains(needed))
}

fn open_to_read(dir: BorrowedFd<'_>, name: &OsStr) -> Result<OwnedFd, Errno> {
    match openat(dir, name, OPEN_FLAGS, Mode::empty()) {
        Err(Errno::ACCESS) => {
            let _readable = WidenedMode::new(dir, name)?;
            openat(dir, name, OPEN_FLAGS, Mode::empty())
        }
        result => result,
    }
}

/// Whether someone holds an `flock` on a directory, which is how `systemd-tmpfiles` is told to leave one alone.
fn is_flocked(parent: BorrowedFd<'_>, name: &OsStr) -> Result<bool, Errno> {
    match open_to_read(parent, name).and_then(|dir| flock(dir, FlockOperation::NonBlockingLockExclusive)) {
        Err(Errno::AGAIN) => Ok(true),
        // The directory has gone or has become a link, as the caller will find.
        Ok(()) | Err(Errno::NOENT | Errno::LOOP) => Ok(false),
        Err(errno) => Err(errno),
    }
}

/// Whether a process in any container is bound to a Unix socket's file. The probe is a datagram socket, so a listener
/// gets no connection: the kernel refuses the mismatch of types, which it finds only if something is bound.
fn has_bound_socket(dir: BorrowedFd<'_>, name: &OsStr) -> Result<bool, Errno> {
    // A socket's address is limited to 108 bytes, so the file is named by a descriptor.
    let file = openat(dir, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
    let address = SocketAddrUnix::new(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
    let probe =
        socket_with(AddressFamily::UNIX, SocketType::DGRAM, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK, None)?;
    match connect(probe, &address) {
        // `EPERM` comes from a datagram socket that is connected to another.
        Ok(()) | Err(Errno::PROTOTYPE | Errno::PERM) => Ok(true),
        Err(Errno::CONNREFUSED) => Ok(false),
        Err(errno) => Err(errno),
    }
}
