//! The benchmarks. `docs/benchmarks.md` gives each one's method and its latest figures.

mod engine;
mod faults;
mod idle;
mod planning;
mod retain;
mod scale;
mod serving;
mod sweep;
mod throttled;
mod wrk;

const BENCHMARKS: [(&str, fn()); 13] = [
    ("sweep", sweep::against_cron),
    ("growth", sweep::growth),
    ("idle", idle::run),
    ("planning", planning::run),
    ("scale", scale::run),
    ("throttled", throttled::run),
    ("faults", faults::run),
    ("engine", engine::run),
    ("nginx", serving::against_nginx),
    ("million", serving::million),
    ("compaction", serving::during_compaction),
    ("hop", serving::one_hop),
    ("retain", retain::run),
];

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let names = BENCHMARKS.map(|(name, _)| name);
    assert!(wanted.iter().all(|name| names.contains(&name.as_str())), "choose from {names:?}");
    for (name, run) in
        BENCHMARKS.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|other| other == name))
    {
        println!("\n== {name}");
        if ["planning", "scale", "faults", "engine", "compaction", "hop", "retain"].contains(&name)
            || gleaner_e2e::is_root()
        {
            run();
        }
    }
}

/// Prints a figure beside its target.
fn at_least(what: &str, value: f64, target: f64) {
    println!("{what}: {value:.2} (target: at least {target}) {}", if value >= target { "ok" } else { "MISSED" });
}

fn at_most(what: &str, value: f64, target: f64) {
    println!("{what}: {value:.2} (target: at most {target}) {}", if value <= target { "ok" } else { "MISSED" });
}

fn percentile(values: &mut [f64], percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() * percent).div_ceil(100) - 1]
}

fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}
