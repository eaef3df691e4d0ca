//! Eviction on an overlay filesystem. These tests need root.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use gleaner_e2e::disk::{Disk, Mounted};
use gleaner_e2e::files::{self, KIB, names};
use gleaner_e2e::needs_root;

use crate::package_caches::{NPM_CONTENT_FILE, NPM_INDEX_FILE, NPM_INDEX_RECORD};
use crate::support::{agent, directory_shard, one_week_max_age, sweep, sweep_summary};

fn mount_overlay(disk: &Disk) -> Mounted {
    let [lower, upper, work] = ["lower", "upper", "work"].map(|name| disk.path().join(name));
    for dir in [&lower, &upper, &work] {
        fs::create_dir_all(dir).unwrap();
    }
    let options = format!("lowerdir={},upperdir={},workdir={}", lower.display(), upper.display(), work.display());
    Mounted::new(&["-t", "overlay", "-o", &options, "overlay"], &disk.path().join("merged"))
}

#[test]
fn what_comes_from_a_lower_layer_is_left_alone_or_the_status_says_that_it_cannot_be() {
    needs_root!();
    for layout in ["Files", "Trees"] {
        let disk = Disk::new(&["ext4"], 32);
        files::write(disk.path().join("lower/image/file"), 256 * KIB, 30);
        let _overlay = mount_overlay(&disk);
        let merged = disk.path().join("merged");
        files::write(merged.join("written/file"), 64 * KIB, 30);
        files::write(merged.join("image/added"), 32 * KIB, 1);

        let summary = sweep(directory_shard(&merged, layout, one_week_max_age()));
        assert!(!merged.join("written/file").exists());
        if summary["guarantee"].as_str().unwrap().contains("cannot be told apart") {
            let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
            let version: Vec<u32> = release.split('.').map_while(|part| part.parse().ok()).collect();
            assert!(version[..2] < [6, 6][..], "Linux {release} tells the layers apart");
            continue;
        }
        assert_eq!(files::list(&merged), names(["image/added", "image/file"]));
        assert_eq!(summary["usedBytes"], 32 * KIB);
        assert!(summary["reclaimedBytes"].as_u64().unwrap() < 128 << 10);
    }
}

#[test]
fn what_an_index_in_a_lower_layer_names_stays() {
    needs_root!();
    let disk = Disk::new(&["ext4"], 32);
    let index = disk.path().join("lower").join(NPM_INDEX_FILE);
    files::write(&index, 0, 30);
    fs::write(index, NPM_INDEX_RECORD).unwrap();
    let _overlay = mount_overlay(&disk);
    let merged = disk.path().join("merged");
    files::write(merged.join(NPM_CONTENT_FILE), KIB, 30);
    files::write(merged.join("_cacache/content-v2/sha512/ff/ff/ffffffffffffffff"), KIB, 30);

    sweep(directory_shard(&merged, "Npm", one_week_max_age()));
    assert_eq!(files::list(&merged), names([NPM_CONTENT_FILE, NPM_INDEX_FILE]));
}

#[test]
fn a_running_programs_library_is_kept_and_the_guarantee_is_what_a_trial_shows() {
    needs_root!();
    let disk = Disk::new(&["ext4"], 32);
    let _overlay = mount_overlay(&disk);
    let merged = disk.path().join("merged");
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let libc = maps.split_whitespace().find(|word| word.contains("/libc.so")).unwrap();
    fs::copy(libc, merged.join("libc.so.6")).unwrap();

    let mut command = Command::new("/bin/sh");
    command.args(["-c", "echo loaded; read line"]).env("LD_LIBRARY_PATH", &merged);
    let mut program = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    BufReader::new(program.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
    files::set_age(merged.join("libc.so.6"), 30);

    let summary = sweep(directory_shard(&merged, "Files", one_week_max_age()));
    let was_kept = merged.join("libc.so.6").exists();
    // From its own PID namespace, as in a pod, the agent has only leases to go by.
    let mut in_pod = Command::new("unshare");
    in_pod.args(["--pid", "--fork", "--mount-proc"]).arg(agent().get_program());
    sweep_summary(&mut in_pod, directory_shard(&merged, "Files", one_week_max_age()));
    program.kill().unwrap();
    program.wait().unwrap();

    let promises_mapped = summary["guarantee"].as_str().unwrap().contains("Open and mapped files are spared");
    assert!(was_kept);
    assert_eq!(merged.join("libc.so.6").exists(), promises_mapped);
}
