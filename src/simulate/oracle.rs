//! The yardstick: a scheduler that sees everything at once and cares for nothing but bytes.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use gleaner_crds::policy::Scheduling;

use super::world::World;

#[derive(Default)]
struct Ranking {
    /// A positive float's bits sort as the float does.
    order: BTreeSet<(Reverse<u64>, usize)>,
    rates: Vec<Option<u64>>,
}

impl Ranking {
    fn update(&mut self, world: &World<'_>, node: usize, node_tokens: usize) {
        let rate = world
            .true_rate(node)
            .filter(|_| world.nodes[node].jobs < node_tokens && !world.is_hot(node))
            .map(f64::to_bits);
        if let Some(old) = std::mem::replace(&mut self.rates[node], rate) {
            self.order.remove(&(Reverse(old), node));
        }
        self.order.extend(rate.map(|rate| (Reverse(rate), node)));
    }
}

pub fn run(world: &mut World<'_>, scheduling: &Scheduling) {
    let (fleet_tokens, node_tokens) = (scheduling.fleet_tokens as usize, scheduling.node_tokens.base as usize);
    let mut ranking = Ranking { rates: vec![None; world.nodes.len()], ..Ranking::default() };
    while !world.is_over() {
        if world.second.is_multiple_of(60) {
            (0..world.nodes.len()).for_each(|node| ranking.update(world, node, node_tokens));
        }
        while let Some(&(_, node)) = ranking.order.first().filter(|_| world.running() < fleet_tokens) {
            world.start(node, 0, 1);
            ranking.update(world, node, node_tokens);
        }
        let (ended, grown) = world.tick();
        ended.into_iter().map(|(node, _)| node).chain(grown).for_each(|node| ranking.update(world, node, node_tokens));
    }
}
