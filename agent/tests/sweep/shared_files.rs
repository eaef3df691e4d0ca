//! A file that several entries reach does not keep the idle ones.

use std::fs;
use std::os::unix::fs::symlink;

use gleaner_e2e::files::{self, KIB, names};
use serde_json::json;

use crate::support::{
    ScratchDir, Stepper, agent, directory_shard, dry_run_removals, one_week_max_age, sweep, sweep_with,
};

const MODELS: [(&str, u64); 4] =
    [("models--o--a", 60), ("models--o--b", 61), ("models--o--c", 62), ("models--o--used", 0)];

/// Puts a blob in the hub's shared store, and links to it from each of `models`.
fn write_shared_blob(cache: &ScratchDir, hash: &str, models: &[&str], days: u64) {
    let blob = format!("blobs/{}/{hash}", &hash[..2]);
    files::write(cache.join(&blob), 64 * KIB, days);
    let links: Vec<String> = models.iter().map(|model| format!("{model}/blobs/{hash}")).collect();
    for link in &links {
        fs::create_dir_all(cache.join(link).parent().unwrap()).unwrap();
        symlink(format!("../../{blob}"), cache.join(link)).unwrap();
    }
    fs::write(cache.join(&format!("{blob}.refs")), links.join("\n")).unwrap();
    fs::write(cache.join("blobs/.huggingface-shared-blobs"), "1\n").unwrap();
}

#[test]
fn idle_models_go_although_they_share_a_tokenizer_with_one_in_use() {
    for eviction in [one_week_max_age(), json!({"maxSize": "180Ki"})] {
        for are_weights_shared_blobs in [false, true] {
            let cache = ScratchDir::new();
            write_shared_blob(&cache, "ffff", &MODELS.map(|(model, _)| model), 0);
            for (model, days) in MODELS {
                if are_weights_shared_blobs {
                    write_shared_blob(&cache, &format!("{days:04}"), &[model], days);
                } else {
                    files::write(cache.join(&format!("{model}/blobs/weights")), 64 * KIB, days);
                }
            }

            let shard = directory_shard(cache.path(), "HuggingFace", eviction.clone());
            assert_eq!(dry_run_removals(&shard), names(["models--o--a", "models--o--b", "models--o--c"]));
            cache.sweep("HuggingFace", eviction.clone());
            assert_eq!(MODELS.map(|(model, _)| cache.join(model).exists()), [false, false, false, true]);
            assert!(fs::metadata(cache.join("models--o--used/blobs/ffff")).is_ok());
        }
    }
}

#[test]
fn idle_trees_go_although_a_hard_link_in_them_is_in_use_and_open() {
    let cache = ScratchDir::with_files(KIB, &[("a/own", 60), ("b/own", 60), ("used/own", 0), ("used/lib", 0)]);
    for tree in ["a", "b"] {
        fs::hard_link(cache.join("used/lib"), cache.join(&format!("{tree}/lib"))).unwrap();
    }
    let _open = fs::File::open(cache.join("used/lib")).unwrap();
    cache.sweep("Trees", one_week_max_age());
    assert_eq!(cache.files(), names(["used/lib", "used/own"]));
}

#[test]
fn a_shared_file_in_use_keeps_the_likeliest_of_its_trees_if_all_are_idle() {
    let cache = ScratchDir::with_files(KIB, &[("older/own", 60), ("newer/own", 30), ("newer/lib", 0)]);
    fs::hard_link(cache.join("newer/lib"), cache.join("older/lib")).unwrap();
    cache.sweep("Trees", one_week_max_age());
    assert_eq!(cache.files(), names(["newer/lib", "newer/own"]));
}

#[test]
fn a_file_that_is_linked_only_from_outside_the_shard_shows_its_trees_use() {
    let dir = ScratchDir::with_files(KIB, &[("cache/tree/own", 60), ("cache/tree/lib", 0)]);
    fs::hard_link(dir.join("cache/tree/lib"), dir.join("project")).unwrap();
    sweep(directory_shard(&dir.join("cache"), "Trees", one_week_max_age()));
    assert_eq!(dir.files().len(), 3);
}

#[test]
fn an_open_shared_file_keeps_all_its_trees_if_none_shows_that_it_is_the_one_in_use() {
    let cache = ScratchDir::with_files(KIB, &[("served/own", 30), ("other/own", 20), ("served/weights", 30)]);
    fs::hard_link(cache.join("served/weights"), cache.join("other/weights")).unwrap();
    let _open = fs::File::open(cache.join("served/weights")).unwrap();
    cache.sweep("Trees", one_week_max_age());
    Stepper::new(directory_shard(cache.path(), "Trees", one_week_max_age())).run_until_idle();
    assert_eq!(cache.files().len(), 4);
}

#[test]
fn an_idle_tree_goes_although_its_sharer_has_no_file_of_its_own() {
    let cache = ScratchDir::with_files(KIB, &[("idle/own", 60), ("used/lib", 0)]);
    fs::hard_link(cache.join("used/lib"), cache.join("idle/lib")).unwrap();
    cache.sweep("Trees", one_week_max_age());
    assert_eq!(cache.files(), names(["used/lib"]));
}

#[test]
fn no_thread_takes_another_for_the_user_of_a_hard_link() {
    let cache = ScratchDir::new();
    for number in 0..1500 {
        let [first, second] = ["a", "b"].map(|side| cache.join(&format!("{}{side}/{number}", number % 8)));
        files::write(&first, 0, 30);
        fs::create_dir_all(second.parent().unwrap()).unwrap();
        fs::hard_link(first, second).unwrap();
    }
    sweep_with(&mut agent(), &[directory_shard(cache.path(), "Files", one_week_max_age())], &["--threads", "16"]).ok();
    assert_eq!(cache.files(), names([]));
}
