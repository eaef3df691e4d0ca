//! How the planner's time grows with the fleet, against a sort of as many keys in the same run.

use std::collections::BTreeSet;
use std::hint::black_box;
use std::time::{Duration, Instant};

use gleaner::schedule::{Decision, Name, Now, Planner, Release, Report, Rules};
use gleaner_crds::policy::Scheduling;
use gleaner_crds::shard::{JobSize, NextJob};

use crate::percentile;

fn median(mut work: impl FnMut(u64)) -> f64 {
    let time = |round| {
        let began = Instant::now();
        work(round);
        began.elapsed().as_secs_f64()
    };
    percentile(&mut (1..=7).map(time).collect::<Vec<_>>(), 50)
}

pub fn run() {
    println!("nodes    re-score of all   ns per n log2 n   times a tree sort   one token moved on");
    for nodes in [1_000, 3_000, 10_000, 30_000, 100_000] {
        let at = |second| Now { elapsed: Duration::from_secs(second), wall: jiff::Timestamp::UNIX_EPOCH };
        let (mut random, mut planner, policy) = (fastrand::Rng::with_seed(1), Planner::default(), Name::from("p"));
        let names: Vec<Name> = (0..nodes).map(|node| format!("node-{node}").into()).collect();
        let mut report = |node: &Name| {
            let job = NextJob {
                free_bytes: random.i64(1..1 << 32),
                work_milliseconds: 5000,
                size: JobSize::Medium,
                ..NextJob::default()
            };
            let (domain, pressure) = (node[node.len() - 1..].into(), Some(random.f64() * 100.0));
            Some(Report {
                node: node.clone(),
                policy: "p".into(),
                domain,
                next_job: Some(job),
                pressure,
                ..Report::default()
            })
        };
        planner.set_rules(&policy, Rules::new(&Scheduling { fleet_tokens: 100, ..Scheduling::default() }).ok(), at(0));

        let mut granted = Vec::new();
        let rescore = median(|round| {
            names.iter().for_each(|name| planner.set_report(name, report(name), at(60 * round)));
            planner.rescore(&policy, at(60 * round));
            granted.extend(planner.plan(at(60 * round)));
            planner.take_changed();
        });
        let one_token = median(|_| {
            for _ in 0..1000 {
                let Decision::Grant { holding, .. } = granted.remove(0) else { unreachable!("nothing is revoked") };
                let cool = report(&holding.node).map(|report| Report { pressure: Some(10.0), ..report });
                planner.set_report(&holding.shard, cool, at(500));
                planner.release(&holding.shard, Release::Finished, at(500));
                granted.extend(planner.plan(at(500)));
                planner.take_changed();
            }
        });
        let sort = median(|round| {
            let (mut keys, mut tree) = (fastrand::Rng::with_seed(round), BTreeSet::new());
            names.iter().for_each(|name| _ = tree.insert((keys.u64(..), name.clone())));
            black_box(tree);
        });
        let per = rescore * 1e9 / (nodes as f64 * (nodes as f64).log2());
        println!(
            "{nodes:<8} {:>12.2} ms {per:>17.0} {:>19.1} {:>17.1} µs",
            rescore * 1e3,
            rescore / sort,
            one_token * 1e3
        );
    }
}
