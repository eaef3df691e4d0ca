//! Measures what an agent costs when it has nothing to reclaim, from the end of one survey to the end of the next.

use std::thread::sleep;
use std::time::{Duration, Instant};

use gleaner_e2e::disk::Mounted;
use gleaner_e2e::fleet::{Fleet, policy};
use gleaner_e2e::{binary, wait_until};
use serde_json::json;

use crate::figures::{at_most, mib};
use crate::sweep::disk_with_files;

/// The benchmark reads the agent's metrics as often as Prometheus would.
const SCRAPE_INTERVAL: Duration = Duration::from_secs(15);

pub fn run() {
    let mut fleet = Fleet::new(&["a"]);
    let disk = disk_with_files(400_000, 1024);
    let _mounted = Mounted::bind(&disk.path().join("cache"), &fleet.path("a", "cache"));

    // `Fleet::agent_command` would shorten the survey interval.
    let mut command = fleet.command(binary("gleaner-agent"));
    command.args(["run", "--node-name", "a", "-n", "gleaner", "--allow-path", "/cache", "--listen", "127.0.0.1:0"]);
    command.arg("--host-root").arg(fleet.path("a", ""));
    fleet.start_agent("a", &mut command);
    let _controller = fleet.start_controller(&[]);

    let eviction = json!({"maxAge": "30d", "maxSize": "1Ti", "minAge": "0s"});
    let shard = json!({"name": "s", "path": "/cache", "directory": {}, "eviction": eviction});
    fleet.apply(&policy("p", &[shard], json!({})));
    wait_until("the first survey", || fleet.shard_status("p-s").used_bytes > 0);

    let agent = &fleet.agents["a"];
    let count_surveys = || agent.wait_for_metric("gleaner_shard_surveys_total", "");
    let count_writes = || agent.wait_for_metric("gleaner_agent_api_writes_total", "");
    let began = Instant::now();
    let cpu_before = agent.cpu_seconds();
    let surveys_before = count_surveys();
    let writes_before = count_writes();
    while count_surveys() == surveys_before {
        sleep(SCRAPE_INTERVAL);
    }

    let seconds = began.elapsed().as_secs_f64();
    let writes = count_writes() - writes_before;
    println!(
        "400,000 files; {seconds:.0} s to the end of the next survey; {writes} status writes; peak {:.0} MiB",
        mib(agent.peak_memory_bytes())
    );
    at_most("percent of a core", 100.0 * (agent.cpu_seconds() - cpu_before) / seconds, 0.5);
}
