//! Tests the samples as the router draws them.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::*;
use crate::retain::router::{Destination, FilterLocation, KeyRouter};

/// Routes `rows` in a cycle that builds a filter for each of `due`. `None` stands for a pool.
fn read(seed: u64, due: &[Option<&str>], nodes: &ShardNodes, rows: impl Iterator<Item = (String, String)>) -> Sampler {
    let (session, _worker) = tokio::sync::mpsc::channel(1);
    let destinations = due
        .iter()
        .enumerate()
        .map(|(index, node)| Destination { node: *node, location: FilterLocation { worker: 0, index } });
    let mut router = KeyRouter::new(seed, vec![session], destinations, Arc::default());
    router.expect_nodes(nodes.names());
    for (node, key) in rows {
        router.route(&node, &key).unwrap();
    }
    router.take_sampler()
}

fn rows(node: &str, count: usize) -> impl Iterator<Item = (String, String)> + use<> {
    let node = node.to_owned();
    (0..count).map(move |number| (node.clone(), format!("{node}/{number}")))
}

fn other_names(sample: &ListingSample) -> Vec<&str> {
    sample.other_nodes.iter().map(|other| other.node.as_str()).collect()
}

#[test]
fn the_sample_is_the_keys_with_the_smallest_hashes_once_each_and_long_keys_only_as_hashes() {
    let long_rows = || (0..500).map(|number| ("b".to_owned(), format!("{number:0129}")));
    let nodes = ShardNodes::default();
    let all_rows = rows("a", 2000).chain(long_rows()).chain(rows("a", 2000)).chain(rows("c", 3));
    let sampler = read(7, &[Some("a"), Some("b"), None], &nodes, all_rows);
    let samples = Samples::new(&sampler, &nodes);
    let smallest = |rows: Vec<(String, String)>, count: usize| {
        let mut keys: Vec<String> = rows.into_iter().map(|(_, key)| key).collect();
        keys.sort_by_key(|key| hash_key(key.as_bytes(), 7));
        keys[..count].to_vec()
    };

    let of_a = samples.for_node("a", None);
    assert_eq!(of_a.keys, smallest(rows("a", 2000).collect(), 16));
    assert_eq!(other_names(&of_a), ["b", "c"]);
    let short_hash = |key: &String| ListingSample::short_hash(hash_key(key.as_bytes(), 7));
    assert_eq!(of_a.other_nodes[0].hashes, Vec::from_iter(smallest(long_rows().collect(), 8).iter().map(short_hash)));
    assert_eq!(samples.for_node("b", None).keys, [""; 0]);

    let of_pool = samples.for_pool();
    assert_eq!(of_pool.keys, smallest(rows("a", 2000).chain(rows("c", 3)).collect(), 16));
    assert_eq!(of_pool.other_nodes, []);
}

#[test]
fn other_nodes_come_likeliest_first_and_the_rest_vary_with_the_cycle() {
    let mut nodes = ShardNodes::default();
    nodes.add("a.example.com", Some("shared"));
    nodes.add("not-due", Some("shared"));
    nodes.add("unlisted", Some("shared"));
    let fleet: Vec<String> = (0..50).map(|number| format!("n{number}")).collect();
    for node in &fleet {
        nodes.add(node, Some(node));
    }

    let mut seen = BTreeSet::new();
    for seed in 0..100 {
        let listed = fleet.iter().map(String::as_str).chain(["gone", "a", "not-due", "a.example.com"]);
        let sampler = read(seed, &[Some("a.example.com")], &nodes, listed.flat_map(|node| rows(node, 2)));
        let sample = Samples::new(&sampler, &nodes).for_node("a.example.com", Some("shared"));
        let names = other_names(&sample);
        assert_eq!((&names[..3], names.len()), (&["not-due", "a", "gone"][..], 8));
        seen.extend(names[3..].iter().map(|name| name.to_string()));
    }
    assert_eq!(seen, BTreeSet::from_iter(fleet));
}

#[test]
fn a_node_that_has_not_reported_its_directory_is_compared_first_and_is_told_of_the_gap_in_its_own_sample() {
    for (fleet_size, has_gap) in [(8, false), (50, true)] {
        let mut nodes = ShardNodes::default();
        nodes.add("late", None);
        for number in 0..fleet_size {
            nodes.add(&format!("n{number}"), Some(&number.to_string()));
        }
        let sampler = read(3, &[Some("late"), Some("n0")], &nodes, nodes.names().flat_map(|node| rows(node, 2)));
        let samples = Samples::new(&sampler, &nodes);

        let of_reported = samples.for_node("n0", Some("0"));
        assert_eq!((other_names(&of_reported)[0], of_reported.may_miss_second_owner), ("late", false));
        assert_eq!(samples.for_node("late", None).may_miss_second_owner, has_gap);
    }
}

#[test]
fn a_new_name_on_every_row_takes_bounded_memory_and_hides_no_lookalike() {
    let mut nodes = ShardNodes::default();
    nodes.add("a", None);
    let swapped = (0..3 * MAX_STRANGERS).map(|number| (format!("key-{number}"), "a".to_owned()));
    let endless_lookalikes = (0..100).map(|number| (format!("a.{number}.example.com"), "key".to_owned()));
    let sampler = read(1, &[Some("a")], &nodes, swapped.chain(endless_lookalikes));

    assert_eq!(sampler.nodes.len(), 1 + MAX_STRANGERS + MAX_LATE_LOOKALIKES);
    assert!(other_names(&Samples::new(&sampler, &nodes).for_node("a", None))[0].starts_with("a."));
}
