//! Reads jobs from the agents' logs, so that tests can check budgets without relying on the controller's account.

use serde_json::Value;

/// One job, as its agent logged it. Times are in seconds of the machine's uptime, which a skewed wall clock does not
/// affect.
#[derive(Clone, Debug)]
pub struct Job {
    pub node: String,
    pub shard: String,
    pub policy: String,
    /// The number of tokens that the job held, which is zero for an emergency job.
    pub tokens: u64,
    pub started: f64,
    /// This is `None` while the job is running.
    pub ended: Option<JobEnd>,
}

/// When and how a job ended.
#[derive(Clone, Debug)]
pub struct JobEnd {
    pub time: f64,
    pub outcome: String,
}

impl Job {
    /// How the job ended, such as `Finished`, or `None` while it is running.
    pub fn outcome(&self) -> Option<&str> {
        self.ended.as_ref().map(|end| end.outcome.as_str())
    }
}

/// The jobs in the log of `node`'s agent.
pub fn parse(node: &str, log: &str) -> Vec<Job> {
    let mut jobs: Vec<Job> = Vec::new();
    for record in log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()) {
        let text = |field: &str| record[field].as_str().unwrap_or_default().to_string();
        let time = || record["uptime"].as_f64().expect("a time");
        match record["message"].as_str() {
            Some("job started") => jobs.push(Job {
                node: node.into(),
                shard: text("shard"),
                policy: text("policy"),
                tokens: record["tokens"].as_u64().expect("a count"),
                started: time(),
                ended: None,
            }),
            Some("job ended") => {
                let job = jobs.iter_mut().rfind(|job| job.shard == text("shard")).expect("a job that started");
                job.ended = Some(JobEnd { time: time(), outcome: text("outcome") });
            }
            _ => {}
        }
    }
    jobs
}

/// The most tokens that these jobs held at any one instant.
pub fn peak_tokens<'a>(jobs: impl IntoIterator<Item = &'a Job>) -> u64 {
    struct Change {
        time: f64,
        tokens: i64,
    }

    let mut changes = Vec::new();
    for job in jobs {
        let tokens = job.tokens as i64;
        let end_time = job.ended.as_ref().map_or(f64::MAX, |end| end.time);
        changes.push(Change { time: job.started, tokens });
        changes.push(Change { time: end_time, tokens: -tokens });
    }
    changes.sort_by(|a, b| a.time.total_cmp(&b.time));

    let mut held = 0;
    let mut peak = 0;
    for change in changes {
        held += change.tokens;
        peak = peak.max(held);
    }
    peak as u64
}
