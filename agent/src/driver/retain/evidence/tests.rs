use gleaner_crds::retain::{Audience, FilterHeader, OtherNode};

use super::*;

const SEEDS: std::ops::Range<u64> = 0..25;

type Spell = fn(&str) -> String;

fn file(number: usize) -> String {
    format!("Dir/sub/File {number}:é")
}

fn files(numbers: std::ops::Range<usize>) -> Vec<String> {
    numbers.map(file).collect()
}

/// Counts `files` against a filter of `listed`, where the node `b` has the keys `others`.
fn count(files: &[String], listed: &[String], others: &[String], seed: u64) -> Evidence {
    count_beside(files, listed, others, false, seed)
}

/// The same, where `b` may have reported the same directory.
fn count_beside(
    files: &[String],
    listed: &[String],
    others: &[String],
    has_same_directory: bool,
    seed: u64,
) -> Evidence {
    let key_count = listed.len() as u64;
    let header = FilterHeader { audience: Audience([0; 16]), sequence: 0, snapshot_micros: 0, seed, key_count };
    let mut filter = Filter::new(header, 10).unwrap();
    for key in listed {
        filter.insert(hash_key(key.as_bytes(), seed));
    }
    let mut hashes: Vec<u32> =
        others.iter().map(|key| ListingSample::short_hash(hash_key(key.as_bytes(), seed))).collect();
    hashes.sort_unstable();
    hashes.truncate(ListingSample::MAX_HASHES_PER_NODE);
    let keys = listed.iter().step_by(listed.len().div_ceil(16).max(1)).cloned().collect();

    let sample = ListingSample {
        keys,
        other_nodes: vec![OtherNode { node: "b".into(), hashes, has_same_directory }],
        ..Default::default()
    };
    let mut evidence = Evidence::new(&filter, &sample);
    for path in files {
        if filter.may_contain(path) {
            evidence.add_listed(path);
        } else {
            evidence.add_unlisted(&filter, path, path);
        }
    }
    evidence
}

/// A listing of 1,000 files, of which the first `misspelt` are spelled another way.
fn listing(misspelt: usize, spell: Spell) -> Vec<String> {
    (0..1000).map(|number| if number < misspelt { spell(&file(number)) } else { file(number) }).collect()
}

#[test]
fn each_usual_misspelling_is_named_even_if_it_is_rare() {
    let cases: [(Spell, &str); 9] = [
        (|key| key.replace(' ', "%20").replace(':', "%3A").replace('é', "%C3%A9"), "URL-escaped"),
        (|key| key.replace(' ', "%20").replace('é', "%C3%A9"), "URL-escaped"),
        (|key| format!("./{key}"), "'./' in front"),
        (|key| format!("/{key}"), "'/' in front"),
        (|key| key.replace("Dir/", "Dir//"), "doubled"),
        (|key| key.replace("sub/", "sub//"), "doubled"),
        (|key| format!("{key}\r"), "carriage return"),
        (|key| key.to_uppercase(), "upper case"),
        (|key| key.to_lowercase(), "lower case"),
    ];
    for (spell, expected) in cases {
        for (misspelt, orphans) in [(200, 300), (20, 0)] {
            let evidence = count(&files(0..1000 + orphans), &listing(misspelt, spell), &[], 1);
            let message = evidence.mismatch(1.0, 100).map(|mismatch| mismatch.to_string()).unwrap_or_default();
            assert!(message.contains(expected), "{expected}, {misspelt} misspelt: {message}");
        }
    }
}

#[test]
fn a_spelling_that_nobody_foresaw_shows_as_keys_with_no_file_beside_files_with_no_key() {
    for seed in SEEDS {
        let evidence = count(&files(0..1200), &listing(100, |key| format!("s3://bucket/{key}")), &[], seed);
        let Some(Mismatch::MissingKeys { missing, example_key, .. }) = evidence.mismatch(1.0, 5) else {
            panic!("seed {seed}")
        };
        assert!((75..125).contains(&missing), "{missing}");
        assert!(example_key.unwrap().starts_with("s3://"));
        assert_eq!(evidence.mismatch(1.0, 100), None);
    }
}

#[test]
fn ordinary_lag_orphans_and_repeated_rows_raise_no_doubt() {
    for seed in SEEDS {
        let mismatch =
            |present, listed: &[String]| count(&files(present), listed, &files(5000..6000), seed).mismatch(1.0, 5);
        assert_eq!(mismatch(0..1900, &files(0..1000)), None, "orphans");
        assert_eq!(mismatch(40..1400, &files(0..1000)), None, "orphans, and rows ahead of their files");
        assert_eq!(mismatch(500..1020, &files(0..1000)), None, "many lost files, and few orphans");
        assert_eq!(mismatch(3..20, &files(0..10)), None, "a small shard");
        assert_eq!(mismatch(0..1400, &[files(0..1000), files(0..700)].concat()), None, "repeated rows");
        assert_eq!(mismatch(0..100, &[]), None, "an empty listing is for maxRemovePercent to stop");
    }
}

#[test]
fn files_that_are_listed_for_another_node_stop_the_sweep_and_replicas_do_not() {
    for seed in SEEDS {
        let shared = count(&files(0..2000), &files(0..1000), &files(1000..2000), seed).mismatch(1.0, 100);
        assert!(matches!(&shared, Some(Mismatch::OtherNode { node, .. }) if node == "b"), "{shared:?}");
        assert_eq!(count(&files(0..1200), &files(0..1000), &files(0..1000), seed).mismatch(1.0, 5), None);
    }
}

#[test]
fn a_member_of_a_pool_is_held_to_its_share_of_the_keys() {
    let quarter = |numbers: std::ops::Range<usize>| numbers.step_by(4).map(file).collect::<Vec<_>>();
    let listed = files(0..8000);
    assert_eq!(count(&quarter(0..12_000), &listed, &[], 1).mismatch(0.25, 5), None);
    let mismatch = count(&quarter(1600..12_000), &listed, &[], 1).mismatch(0.25, 5);
    assert!(matches!(mismatch, Some(Mismatch::MissingKeys { example_key: None, .. })), "{mismatch:?}");
}

#[test]
fn several_files_for_each_key_hide_no_missing_key_and_invent_no_spelling() {
    for seed in SEEDS {
        let misspelt = listing(300, |key| format!("s3://bucket/{key}"));
        let mismatch = count(&[files(0..1000), files(0..1000)].concat(), &misspelt, &[], seed).mismatch(1.0, 5);
        assert!(matches!(mismatch, Some(Mismatch::MissingKeys { missing: 250..350, .. })), "{mismatch:?}");

        let with_orphans = vec![files(0..104); 40].concat();
        assert_eq!(count(&with_orphans, &files(0..100), &[], seed).mismatch(1.0, 5), None);
    }
}

#[test]
fn a_node_with_the_same_directory_stops_the_sweep_unless_it_lists_the_same_files() {
    for seed in SEEDS {
        let mismatch =
            |others: &[String]| count_beside(&files(0..1300), &files(0..1000), others, true, seed).mismatch(1.0, 100);
        assert!(mismatch(&files(1000..9000)).is_some());
        assert_eq!(mismatch(&files(0..1000)), None);
    }
}

#[test]
fn the_keys_of_another_shard_are_not_missing_unless_both_shards_hold_copies() {
    for seed in SEEDS {
        let elsewhere = MatchedKeys { count: 700.0, variance: 0.0 };
        let mut spread = count(&files(700..1200), &files(0..1000), &[], seed);
        spread.set_matched_elsewhere(elsewhere);
        assert_eq!(spread.mismatch(1.0, 5), None);

        let mut mirrored = count(&files(0..1000), &listing(300, |key| format!("s3://bucket/{key}")), &[], seed);
        mirrored.set_matched_elsewhere(elsewhere);
        assert!(matches!(mirrored.mismatch(1.0, 5), Some(Mismatch::MissingKeys { .. })));
    }
}
