//! Measures a sweep's peak memory at four million files, with the layouts that remember more than `Files` does.

use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use gleaner_e2e::disk::Disk;
use gleaner_e2e::fleet::policy;
use gleaner_e2e::{binary, files};
use serde_json::json;

use crate::figures::{at_least, at_most};
use crate::sweep::run_measured;

const FILES: usize = 4_000_000;
const BLOCK_BYTES: usize = 1024;
const FILES_PER_TREE: usize = 10;
/// This is just under the most index files whose references the agent remembers.
const INDEXED_FILES: usize = 440_000;
const MAX_AGE_SECONDS: u64 = 30 * 86_400;

/// Writes the files of one cache, with random times of last use.
struct Filler<'a> {
    cache: &'a Path,
    random: fastrand::Rng,
}

impl Filler<'_> {
    fn write(&mut self, path: &str, contents: &[u8]) {
        let path = self.cache.join(path);
        let mut file = File::create(&path).unwrap_or_else(|_| {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            File::create(&path).unwrap()
        });
        file.write_all(contents).unwrap();
        let last_used = files::days_ago(1) - Duration::from_secs(self.random.u64(..MAX_AGE_SECONDS));
        file.set_times(FileTimes::new().set_accessed(last_used).set_modified(last_used)).unwrap();
    }

    /// A digest for the file with this number. The digests rise with the numbers, so each directory is filled in one go.
    fn digest(&mut self, number: usize) -> [u8; 32] {
        let mut digest = [0; 32];
        self.random.fill(&mut digest);
        let rising = (number as u64 * (u64::from(u32::MAX) / FILES as u64)) as u32;
        digest[..4].copy_from_slice(&rising.to_be_bytes());
        digest
    }

    fn fill_trees(&mut self) {
        for number in 0..FILES {
            self.write(&format!("tree-{:032}/{number}", number / FILES_PER_TREE), b"1");
        }
    }

    fn fill_kv_blocks(&mut self) {
        for number in 0..FILES {
            let hash = hex::encode(self.digest(number));
            self.write(&format!("model/{}/{}_g0/{hash}.bin", &hash[..3], &hash[3..5]), b"1");
        }
    }

    fn fill_npm(&mut self) {
        let content_files = FILES - INDEXED_FILES;
        for number in 0..content_files {
            let digest = self.digest(number);
            let hash = hex::encode(digest);
            let name = format!("{}/{}/{}", &hash[..2], &hash[2..4], &hash[4..]);
            self.write(&format!("_cacache/content-v2/sha256/{name}"), b"1");
            if number % 8 == 0 && number / 8 < INDEXED_FILES {
                let record = json!({"integrity": format!("sha256-{}", BASE64_STANDARD.encode(digest))});
                self.write(&format!("_cacache/index-v5/{name}"), format!("\n0\t{record}").as_bytes());
            }
        }
    }
}

pub fn memory() {
    measure("Trees", |filler| filler.fill_trees());
    measure("KvBlocks", |filler| filler.fill_kv_blocks());
    measure("Npm", |filler| filler.fill_npm());
}

/// Fills a disk, and evicts by size until half of the files' bytes are left.
fn measure(layout: &str, fill: fn(&mut Filler<'_>)) {
    let inodes = (FILES * 3 / 2).to_string();
    let disk = Disk::new(&["ext4", "-O", "large_dir", "-N", &inodes, "-b", &BLOCK_BYTES.to_string()], 9 << 10);
    fill(&mut Filler { cache: &disk.path().join("cache"), random: fastrand::Rng::with_seed(1) });

    let eviction = json!({"maxSize": FILES / 2 * BLOCK_BYTES, "headroomPercent": 0, "minAge": "0s"});
    let shard = json!({"name": "s", "path": "/cache", "directory": {"layout": layout}, "eviction": eviction});
    let manifest = policy("p", &[shard], json!({}));
    let agent = binary("gleaner-agent");
    let free_inodes = || rustix::fs::statvfs(disk.path()).unwrap().f_ffree;
    let free_before = free_inodes();
    let cost =
        run_measured(&format!("echo '{manifest}' | '{}' sweep -f - --host-root .", agent.display()), disk.path());

    println!("{layout}: {:.0} s", cost.seconds);
    at_least(
        &format!("{layout}: share of the inodes freed"),
        (free_inodes() - free_before) as f64 / FILES as f64,
        0.49,
    );
    at_most(&format!("{layout}: peak MiB"), cost.peak_mib, 64.0);
}
