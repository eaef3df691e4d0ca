//! Summarises the benchmarks' measurements, and prints them beside their targets.

/// Prints a figure that should be `target` or more.
pub fn at_least(what: &str, value: f64, target: f64) {
    println!("{what}: {value:.2} (target: at least {target}) {}", verdict(value >= target));
}

/// Prints a figure that should be `target` or less.
pub fn at_most(what: &str, value: f64, target: f64) {
    println!("{what}: {value:.2} (target: at most {target}) {}", verdict(value <= target));
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "ok" } else { "MISSED" }
}

/// Sorts `values`, and returns their percentile by the nearest-rank method.
pub fn percentile(values: &mut [f64], percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() * percent).div_ceil(100) - 1]
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    percentile(&mut values, 50)
}

/// Converts bytes to MiB.
pub fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}
