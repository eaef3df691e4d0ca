//! Tells which files of an overlay filesystem come from a lower layer. Unlinking one of those only hides it.

use std::ffi::{CString, OsStr};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;

use crate::host::syscall_result;

/// Asks for a handle that identifies a file and cannot open it. Overlayfs gives those since Linux 6.6.
const AT_HANDLE_FID: libc::c_int = 0x200;
const MAX_HANDLE_BYTES: usize = 128;

// These describe overlayfs's handles, `struct ovl_fh` in the kernel.
const OVERLAY_HANDLE_TYPE: libc::c_int = 0xf8;
const MAGIC_OFFSET: usize = 4;
const MAGIC: u8 = 0xfb;
const FLAGS_OFFSET: usize = 6;
const FLAG_UPPER: u8 = 1 << 2;

/// The kernel's `struct file_handle`, with room for the longest handle.
#[repr(C)]
struct FileHandle {
    length: libc::c_uint,
    kind: libc::c_int,
    bytes: [u8; MAX_HANDLE_BYTES],
}

/// Whether `name` is in a lower layer, or was copied up from one. Returns `None` if the kernel does not say.
#[allow(unsafe_code, reason = "rustix has no name_to_handle_at")]
pub fn is_from_lower_layer(dir: BorrowedFd<'_>, name: &OsStr) -> Option<bool> {
    let name = CString::new(name.as_bytes()).ok()?;
    let mut handle = FileHandle { length: MAX_HANDLE_BYTES as libc::c_uint, kind: 0, bytes: [0; MAX_HANDLE_BYTES] };
    let mut mount_id: libc::c_int = 0;
    // SAFETY: every pointer outlives the call, and `handle.length` says how much room `handle.bytes` has.
    let status = unsafe {
        let handle = &raw mut handle;
        libc::syscall(
            libc::SYS_name_to_handle_at,
            dir.as_raw_fd(),
            name.as_ptr(),
            handle,
            &raw mut mount_id,
            AT_HANDLE_FID,
        )
    };
    syscall_result(status as libc::c_int).ok()?;

    let is_overlay_handle = handle.kind == OVERLAY_HANDLE_TYPE && handle.bytes[MAGIC_OFFSET] == MAGIC;
    is_overlay_handle.then(|| handle.bytes[FLAGS_OFFSET] & FLAG_UPPER == 0)
}
