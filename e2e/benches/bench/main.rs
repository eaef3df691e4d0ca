//! The benchmarks. `docs/benchmarks.md` gives each one's method and its latest figures.
//!
//! The arguments name the benchmarks to run. With no arguments, all of them run.

mod engine;
mod faults;
mod figures;
mod idle;
mod layouts;
mod planning;
mod retain;
mod scale;
mod serving;
mod sweep;
mod throttled;
mod wrk;

struct Benchmark {
    name: &'static str,
    needs_root: bool,
    run: fn(),
}

const BENCHMARKS: [Benchmark; 15] = [
    Benchmark { name: "sweep", needs_root: true, run: sweep::against_cron },
    Benchmark { name: "baseline", needs_root: true, run: sweep::against_baseline },
    Benchmark { name: "growth", needs_root: true, run: sweep::growth },
    Benchmark { name: "layouts", needs_root: true, run: layouts::memory },
    Benchmark { name: "idle", needs_root: true, run: idle::run },
    Benchmark { name: "planning", needs_root: false, run: planning::run },
    Benchmark { name: "scale", needs_root: false, run: scale::run },
    Benchmark { name: "throttled", needs_root: true, run: throttled::run },
    Benchmark { name: "faults", needs_root: true, run: faults::run },
    Benchmark { name: "engine", needs_root: false, run: engine::run },
    Benchmark { name: "nginx", needs_root: true, run: serving::against_nginx },
    Benchmark { name: "million", needs_root: true, run: serving::million },
    Benchmark { name: "compaction", needs_root: false, run: serving::during_compaction },
    Benchmark { name: "hop", needs_root: false, run: serving::one_hop },
    Benchmark { name: "retain", needs_root: false, run: retain::run },
];

fn main() {
    // Cargo passes flags of its own, such as `--bench`.
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let names = BENCHMARKS.map(|benchmark| benchmark.name);
    assert!(wanted.iter().all(|name| names.contains(&name.as_str())), "choose from {names:?}");

    for benchmark in BENCHMARKS {
        let is_wanted = wanted.is_empty() || wanted.iter().any(|name| name == benchmark.name);
        if !is_wanted {
            continue;
        }
        println!("\n== {}", benchmark.name);
        if !benchmark.needs_root || gleaner_e2e::is_root() {
            (benchmark.run)();
        }
    }
}
