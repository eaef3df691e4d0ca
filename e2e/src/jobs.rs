//! The agents' own records of their jobs, and what they prove.

use serde_json::Value;

#[derive(Clone, Debug)]
pub struct Job {
    pub node: String,
    pub shard: String,
    pub policy: String,
    /// Zero for an emergency job.
    pub tokens: u64,
    /// In seconds of the machine's uptime, which a skewed wall clock does not touch.
    pub started: f64,
    /// When and how it ended, unless it is still running.
    pub ended: Option<(f64, String)>,
}

impl Job {
    pub fn outcome(&self) -> Option<&str> {
        self.ended.as_ref().map(|(_, outcome)| outcome.as_str())
    }
}

/// The jobs in one agent's log.
pub fn parse(node: &str, log: &str) -> Vec<Job> {
    let mut jobs: Vec<Job> = Vec::new();
    for record in log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()) {
        let text = |field: &str| record[field].as_str().unwrap_or_default().to_string();
        let time = || record["uptime"].as_f64().expect("a time");
        match record["message"].as_str() {
            Some("job started") => {
                let tokens = record["tokens"].as_u64().expect("a count");
                jobs.push(Job {
                    node: node.into(),
                    shard: text("shard"),
                    policy: text("policy"),
                    tokens,
                    started: time(),
                    ended: None,
                });
            }
            Some("job ended") => {
                let job = jobs.iter_mut().rfind(|job| job.shard == text("shard")).expect("a job that started");
                job.ended = Some((time(), text("outcome")));
            }
            _ => {}
        }
    }
    jobs
}

/// The most tokens that these jobs held at any one instant.
pub fn peak<'a>(jobs: impl IntoIterator<Item = &'a Job>) -> u64 {
    let changes = jobs.into_iter().flat_map(|job| {
        let ended = job.ended.as_ref().map_or(f64::MAX, |(time, _)| *time);
        [(job.started, job.tokens as i64), (ended, -(job.tokens as i64))]
    });
    let mut changes: Vec<(f64, i64)> = changes.collect();
    changes.sort_by(|a, b| a.0.total_cmp(&b.0));
    let levels = changes.iter().scan(0, |held, (_, change)| {
        *held += change;
        Some(*held)
    });
    levels.max().unwrap_or(0) as u64
}
