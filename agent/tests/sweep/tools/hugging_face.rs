//! The layout `HuggingFace`, with huggingface_hub.

use std::fs;
use std::path::Path;

use gleaner_e2e::process::run;
use gleaner_e2e::{project_path, python_tool};
use serde_json::json;

use super::cut_offs::{
    Extent, ITEMS, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle, max_size,
};
use super::registry::{PADDING_BYTES, Registry, padding, write};
use super::snapshot::{file_bytes, pass_days};
use crate::support::{ScratchDir, directory_shard, one_week_max_age, sweep, warning_reasons};

const HF_HOME: &str = ".cache/huggingface";
const HUB_CACHE: &str = ".cache/huggingface/hub";

/// The files of every revision, in the order of their names. Few programs read the first.
const FILES: [&str; 3] = ["model.onnx", "tokenizer.json", "weights.bin"];

/// How the library stores a file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Storage {
    /// A link to a blob in the repository.
    Links,
    /// A link to a link to a blob that all repositories share.
    SharedBlobs,
    /// A plain file in the snapshot.
    Copies,
}

const STORAGES: [Storage; 3] = [Storage::Links, Storage::SharedBlobs, Storage::Copies];

/// A hub, and the library as its client.
struct Hub {
    registry: Registry,
    storage: Storage,
}

/// One commit of a model. Its files are named by what they hold, so that two revisions can have a file in common.
struct Revision {
    model: String,
    commit: String,
    contents: [String; 3],
}

impl Hub {
    fn start(storage: Storage) -> Self {
        Self { registry: Registry::start_script("hub.py"), storage }
    }

    /// Adds a revision that has weights of its own and the one tokenizer, and makes it the model's `main`.
    fn publish(&self, model: &str, number: usize) -> Revision {
        let contents = [format!("{model} {number} onnx"), "tokenizer".into(), format!("{model} {number} weights")];
        self.publish_contents(model, number, contents)
    }

    /// A file is one [`padding`] long, unless its contents start with `readme` or `weights`.
    fn publish_contents(&self, model: &str, number: usize, contents: [String; 3]) -> Revision {
        let commit = format!("{number:040}");
        for (file, content) in FILES.iter().zip(&contents) {
            let copies = match content.split(' ').next() {
                Some("readme") => 0,
                Some("weights") => 4,
                _ => 1,
            };
            let text = format!("{content}\n{}", padding(content).repeat(copies));
            write(self.registry.dir.join(&format!("{model}/{commit}/{file}")), text);
        }
        write(self.registry.dir.join(&format!("{model}/main")), &commit);
        Revision { model: model.into(), commit, contents }
    }

    /// Loads a revision by `name`, which is `main` or its commit, and checks what its files hold.
    fn load(&self, home: &Path, revision: &Revision, name: &str, extent: Extent) -> Lookup {
        let mut python = self.registry.client(python_tool("python"), home);
        python.arg(project_path("agent/tests/sweep/tools/load_model.py")).args([&revision.model, name]);
        python.env("HF_ENDPOINT", &self.registry.url).env("HF_HUB_DISABLE_TELEMETRY", "1");
        match self.storage {
            Storage::Links => &mut python,
            Storage::SharedBlobs => python.env("SHARE_BLOBS", "1"),
            Storage::Copies => python.env("HF_HUB_DISABLE_SYMLINKS", "1"),
        };
        let mut expected = &revision.contents[..];
        if extent == Extent::Part {
            python.args(&FILES[1..]);
            expected = &expected[1..];
        }
        self.registry.lookup("/resolve/", || assert_eq!(run(&mut python).lines().collect::<Vec<_>>(), expected))
    }

    fn load_main(&self, home: &ScratchDir, revision: &Revision) -> Lookup {
        self.load(home.path(), revision, "main", Extent::Whole)
    }

    /// Follows a model's `main` through five revisions, ten days apart. The last was loaded ten days ago.
    fn follow_five_revisions(&self, home: &ScratchDir) -> Vec<Revision> {
        let follow = |number| {
            let revision = self.publish("model", number);
            assert_eq!(self.load_main(home, &revision), Lookup::Miss);
            pass_days(home.path(), 10);
            revision
        };
        (1..=5).map(follow).collect()
    }
}

/// A hub with one revision for each item.
struct Models {
    hub: Hub,
    revisions: Vec<Revision>,
    /// Whether the items are commits of one model, and not the `main` branches of four.
    are_commits: bool,
}

impl Models {
    fn fine_tunes(storage: Storage) -> Self {
        let hub = Hub::start(storage);
        let revisions = ITEMS.iter().map(|item| hub.publish(item, 1)).collect();
        Self { hub, revisions, are_commits: false }
    }

    fn commits(storage: Storage) -> Self {
        let hub = Hub::start(storage);
        let revisions = (1..=ITEMS.len()).map(|number| hub.publish("model", number)).collect();
        Self { hub, revisions, are_commits: true }
    }
}

impl Tool for Models {
    fn layout(&self) -> &str {
        "HuggingFace"
    }

    fn cache_dir(&self) -> &str {
        HUB_CACHE
    }

    fn settings(&self) -> Vec<(&str, String)> {
        vec![
            (".cache/huggingface/token", "example".into()),
            (".cache/huggingface/stored_tokens", "[test]\nhf_token = example\n".into()),
        ]
    }

    fn inner_dirs(&self) -> Vec<&str> {
        let mut dirs =
            vec![".cache/huggingface/hub/models--org--kept", ".cache/huggingface/hub/models--org--kept/blobs"];
        if self.hub.storage == Storage::SharedBlobs {
            dirs.push(".cache/huggingface/hub/blobs");
        }
        dirs
    }

    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup {
        let revision = &self.revisions[ITEMS.iter().position(|other| *other == item).unwrap()];
        self.hub.load(home, revision, if self.are_commits { &revision.commit } else { "main" }, extent)
    }
}

/// The commits that the cache has of the model named `model`.
fn cached_commits(home: &ScratchDir) -> Vec<String> {
    let snapshots = fs::read_dir(home.join(HUB_CACHE).join("models--org--model/snapshots")).unwrap();
    let mut commits: Vec<String> = snapshots.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    commits.sort();
    commits
}

fn sweep_hub_cache(home: &ScratchDir, eviction: serde_json::Value) -> serde_json::Value {
    sweep(directory_shard(&home.join(HUB_CACHE), "HuggingFace", eviction))
}

#[test]
fn idle_models_go_although_they_share_a_blob_with_one_in_use() {
    assert_layout_evicts_only_the_idle(&Models::fine_tunes(Storage::SharedBlobs));
}

#[test]
fn reads_count_when_there_are_no_symlinks() {
    assert_layout_evicts_only_the_idle(&Models::fine_tunes(Storage::Copies));
}

#[test]
#[ignore = "differs little from the test with shared blobs"]
fn idle_models_go_without_shared_blobs() {
    assert_layout_evicts_only_the_idle(&Models::fine_tunes(Storage::Links));
}

#[test]
#[ignore = "starts Python dozens of times"]
fn idle_commits_go_with_links() {
    assert_layout_evicts_only_the_idle(&Models::commits(Storage::Links));
}

#[test]
#[ignore = "starts Python dozens of times"]
fn idle_commits_go_with_shared_blobs() {
    assert_layout_evicts_only_the_idle(&Models::commits(Storage::SharedBlobs));
}

#[test]
#[ignore = "starts Python dozens of times"]
fn idle_commits_go_with_copies() {
    assert_layout_evicts_only_the_idle(&Models::commits(Storage::Copies));
}

#[test]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&Models::fine_tunes(Storage::SharedBlobs));
}

#[test]
#[ignore = "differs little from the test with shared blobs"]
fn generic_layouts_do_no_harm_without_shared_blobs() {
    for storage in [Storage::Links, Storage::Copies] {
        assert_generic_layouts_do_no_harm(&Models::fine_tunes(storage));
    }
}

#[test]
fn old_revisions_expire_but_not_one_that_is_loaded_by_its_commit() {
    for storage in STORAGES {
        let hub = Hub::start(storage);
        let home = ScratchDir::new();
        let revisions = hub.follow_five_revisions(&home);
        let pinned = &revisions[1];
        let main = &revisions[4];
        let load_both = || [hub.load(home.path(), pinned, &pinned.commit, Extent::Part), hub.load_main(&home, main)];
        assert_eq!(load_both(), [Lookup::Hit; 2]);

        sweep_hub_cache(&home, one_week_max_age());
        assert_eq!(cached_commits(&home), [pinned.commit.as_str(), &main.commit]);
        assert_eq!(home.files().iter().filter(|path| path.contains("/trees/")).count(), 2);
        let files_left = file_bytes(&home.join(HUB_CACHE)) / PADDING_BYTES;
        assert_eq!(files_left, if storage == Storage::Copies { 6 } else { 5 }, "{:#?}", home.files());
        assert_eq!(load_both(), [Lookup::Hit; 2]);
        assert_eq!(hub.load(home.path(), &revisions[0], &revisions[0].commit, Extent::Whole), Lookup::Miss);
    }
}

#[test]
fn a_limit_on_size_takes_old_revisions_first() {
    let hub = Hub::start(Storage::SharedBlobs);
    let home = ScratchDir::new();
    let revisions = hub.follow_five_revisions(&home);
    let commits: Vec<&str> = revisions.iter().map(|revision| revision.commit.as_str()).collect();

    let mut summary = sweep_hub_cache(&home, json!({"maxAge": "365d"}));
    for evicted in 1..commits.len() {
        summary = sweep_hub_cache(&home, max_size(summary["usedBytes"].as_u64().unwrap() - PADDING_BYTES));
        assert_eq!(cached_commits(&home), commits[evicted..]);
    }
    assert_eq!(hub.load_main(&home, &revisions[4]), Lookup::Hit);
}

/// Such a commit leaves no trace of its own. It stays if it has little of its own, and otherwise loses only what it
/// does not read.
#[test]
fn a_commit_that_reads_only_what_main_has_too_is_still_a_hit() {
    for (own_file, stays) in [("readme", true), ("onnx", false)] {
        let hub = Hub::start(Storage::Links);
        let home = ScratchDir::new();
        let [pinned, _main] = [1, 2].map(|number| {
            let contents = [format!("{own_file} {number}"), "tokenizer".into(), "weights".into()];
            let revision = hub.publish_contents("model", number, contents);
            assert_eq!(hub.load_main(&home, &revision), Lookup::Miss);
            pass_days(home.path(), 30);
            revision
        });
        let load_pinned = || hub.load(home.path(), &pinned, &pinned.commit, Extent::Part);
        assert_eq!(load_pinned(), Lookup::Hit);

        sweep_hub_cache(&home, one_week_max_age());
        assert_eq!(cached_commits(&home).contains(&pinned.commit), stays);
        assert_eq!(load_pinned(), Lookup::Hit);
    }
}

#[test]
fn the_layout_removes_nothing_from_the_directory_above_the_cache_and_warns() {
    let hub = Hub::start(Storage::Links);
    let home = ScratchDir::new();
    write(home.join(HF_HOME).join("token"), "example");
    hub.load_main(&home, &hub.publish("model", 1));
    pass_days(home.path(), 30);
    let before = home.files();

    let summary = sweep(directory_shard(&home.join(HF_HOME), "HuggingFace", one_week_max_age()));
    assert_eq!(home.files(), before);
    assert!(!warning_reasons(&summary).is_empty(), "{summary}");
}
