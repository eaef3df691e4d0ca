//! Files that another process has open or mapped.

use std::fs::File;
use std::process::Command;

use gleaner_e2e::files::{KIB, names};
use gleaner_e2e::process::Daemon;
use gleaner_e2e::wait_until;
use serde_json::json;

use crate::support::ScratchDir;

#[test]
fn open_and_mapped_files_are_spared_and_the_next_in_line_go_instead() {
    for layout in ["Files", "Trees"] {
        let cache = ScratchDir::with_files(64 * KIB, &[("open/f", 6), ("mapped/f", 5), ("next/f", 4), ("last/f", 3)]);
        let _open = File::open(cache.join("open/f")).unwrap();
        // The file is mapped and then closed, so only the mapping is left to show that it is in use.
        let script = "import ctypes, os, sys, time\n\
                      fd = os.open(sys.argv[1], os.O_RDONLY | os.O_NOATIME)\n\
                      ctypes.CDLL(None).mmap(None, 4096, 1, 1, fd, 0)\n\
                      os.close(fd); print('mapped', flush=True); time.sleep(600)";
        let logs = ScratchDir::new();
        let mapper = Daemon::start(
            Command::new("python3").args(["-c", script]).arg(cache.join("mapped/f")),
            logs.path(),
            "mapper",
        );
        wait_until("the mapping", || mapper.log().contains("mapped"));
        cache.sweep(layout, json!({"maxSize": "230Ki"}));
        assert_eq!(cache.files(), names(["last/f", "mapped/f", "open/f"]));
    }
}
