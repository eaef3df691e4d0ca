//! Keeps the owners and modes of folders while their files are in the trash.
//!
//! An application may remove a folder once a sweep has emptied it, and a restore must then create it again. So each
//! folder in a batch of the trash gets the owner and mode of the folder that it stands for, and a restore copies them
//! back. The state directory is private to the agent, so this lets nobody into the trash.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{
    AtFlags, Gid, Mode, OFlags, RenameFlags, Uid, fchmod, fchown, fgetxattr, fstat, mkdirat, openat, renameat,
    renameat_with, unlinkat,
};
use rustix::io::Errno;
use rustix::process::getegid;

use super::folder_of;
use crate::driver::retain::state_dir::{TRASH_DIR, create_dirs};
use crate::host::root::Root;

/// The mode of a batch whose folders all have the owners and modes of the originals.
/// A batch from an earlier release, or from an agent that may not change owners, has the mode 0700.
const FAITHFUL_BATCH_MODE: u32 = 0o711;
const PRIVATE_MODE: u32 = 0o700;
/// A folder is prepared under this name, so that it never has its real name and the wrong owner.
const TEMPORARY_NAME: &str = ".gleaner-new-folder";

/// The owner, group and mode of a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ownership {
    uid: u32,
    gid: u32,
    mode: u32,
}

impl Ownership {
    pub fn of(file: &OwnedFd) -> Result<Self, Errno> {
        let stat = fstat(file)?;
        let mut mode = stat.st_mode & 0o7777;
        // With an ACL, the group's bits are the ACL's mask. The ACL is not copied, and those bits alone would let the
        // owning group in.
        if fgetxattr(file, "system.posix_acl_access", &mut [0u8; 0]).is_ok() {
            mode &= !0o070;
        }
        Ok(Self { uid: stat.st_uid, gid: stat.st_gid, mode })
    }

    /// For a folder of which nothing is known but a file in it: the file's owner may use it, and nobody else.
    pub fn private_to(uid: u32, gid: u32) -> Self {
        Self { uid, gid, mode: PRIVATE_MODE }
    }

    fn apply(self, folder: &OwnedFd) -> Result<(), Errno> {
        // Without CAP_FSETID, the setgid bit can be set only while the folder is in one of the agent's own groups.
        let _ = fchown(folder, None, Some(getegid()));
        fchmod(folder, Mode::from_raw_mode(self.mode))?;
        fchown(folder, Some(Uid::from_raw(self.uid)), Some(Gid::from_raw(self.gid)))
    }
}

/// Opens the folder in the trash that stands for the shard's `folder`, and creates whatever is missing on the way.
pub fn open_in_trash(root: &Root, batch: &str, folder: &Path) -> Result<OwnedFd, Errno> {
    let batch_path = Path::new(TRASH_DIR).join(batch);
    match root.open_dir(&batch_path.join(folder)) {
        Err(Errno::NOENT) => {}
        result => return result,
    }
    let Some(name) = folder.file_name() else {
        let batch_dir = create_dirs(root, &batch_path)?;
        // If this fails, the batch only counts as one that says nothing of owners.
        let _ = fchmod(&batch_dir, Mode::from_raw_mode(FAITHFUL_BATCH_MODE));
        return Ok(batch_dir);
    };

    let parent = open_in_trash(root, batch, folder_of(folder))?;
    let original = Ownership::of(&root.open_dir(folder)?)?;
    match create_folder(&parent, name, original) {
        // An agent that may not change owners can still sweep. The batch is marked as saying nothing of them.
        Err(Errno::PERM | Errno::INVAL | Errno::OPNOTSUPP) => {
            let _ = fchmod(root.open_dir(&batch_path)?, Mode::from_raw_mode(PRIVATE_MODE));
            mkdirat(&parent, name, Mode::RWXU)?;
        }
        result => result?,
    }
    root.open_dir(&batch_path.join(folder))
}

/// Opens the shard's `folder` for a restore from `batch`. Each missing folder on the way is created with the owner and
/// mode that it had. If the batch does not say what those were, it gets `fallback`.
pub fn open_for_restore(root: &Root, batch: &str, folder: &Path, fallback: Ownership) -> Result<OwnedFd, Errno> {
    match root.open_dir(folder) {
        Err(Errno::NOENT) => {}
        result => return result,
    }
    let name = folder.file_name().ok_or(Errno::NOENT)?;
    let parent = open_for_restore(root, batch, folder_of(folder), fallback)?;

    let batch_path = Path::new(TRASH_DIR).join(batch);
    let is_faithful = fstat(root.open_dir(&batch_path)?)?.st_mode & 0o777 == FAITHFUL_BATCH_MODE;
    let ownership = if is_faithful { Ownership::of(&root.open_dir(&batch_path.join(folder))?)? } else { fallback };
    create_folder(&parent, name, ownership)?;
    root.open_dir(folder)
}

/// Creates a folder with this ownership. If another program creates one of that name first, that one stays.
fn create_folder(parent: &OwnedFd, name: &OsStr, ownership: Ownership) -> Result<(), Errno> {
    // An agent that was killed may have left one behind. Usually there is none.
    let _ = unlinkat(parent, TEMPORARY_NAME, AtFlags::REMOVEDIR);
    mkdirat(parent, TEMPORARY_NAME, Mode::RWXU)?;
    let result = prepare_and_rename(parent, name, ownership);
    if result.is_err() {
        let _ = unlinkat(parent, TEMPORARY_NAME, AtFlags::REMOVEDIR);
    }
    match result {
        Err(Errno::EXIST | Errno::NOTEMPTY) => Ok(()),
        result => result,
    }
}

fn prepare_and_rename(parent: &OwnedFd, name: &OsStr, ownership: Ownership) -> Result<(), Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    ownership.apply(&openat(parent, TEMPORARY_NAME, flags, Mode::empty())?)?;
    match renameat_with(parent, TEMPORARY_NAME, parent, name, RenameFlags::NOREPLACE) {
        // Some filesystems support no flags for a rename. A plain one can replace only a folder that is empty.
        Err(Errno::INVAL) => renameat(parent, TEMPORARY_NAME, parent, name),
        result => result,
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use rustix::fs::{XattrFlags, fsetxattr};

    use super::*;

    #[test]
    fn the_mask_of_an_acl_is_not_taken_for_the_rights_of_the_group() {
        let folder = tempfile::tempdir().unwrap();
        let fd = OwnedFd::from(File::open(folder.path()).unwrap());
        // The kernel's form of `user::rwx,user:4242:rwx,group::---,mask::rwx,other::---`.
        let entries: [(u16, u16, u32); 5] = [(1, 7, 0), (2, 7, 4242), (4, 0, 0), (0x10, 7, 0), (0x20, 0, 0)];
        let mut acl = 2u32.to_le_bytes().to_vec();
        for (tag, rights, id) in entries {
            acl.extend([&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
        }
        if fsetxattr(&fd, "system.posix_acl_access", &acl, XattrFlags::empty()) == Err(Errno::OPNOTSUPP) {
            eprintln!("skipped, as the temporary folder has no ACLs");
            return;
        }
        assert_eq!(fstat(&fd).unwrap().st_mode & 0o777, 0o770);
        assert_eq!(Ownership::of(&fd).unwrap().mode, 0o700);
    }
}
