//! What an agent costs when there is nothing to do, over one whole cycle of its surveys.

use std::thread::sleep;
use std::time::{Duration, Instant};

use gleaner_e2e::disk::Mounted;
use gleaner_e2e::fleet::{Fleet, policy};
use gleaner_e2e::{binary, wait_until};
use serde_json::json;

use crate::{at_most, mib, sweep};

pub fn run() {
    let (mut fleet, disk) = (Fleet::new(&["a"]), sweep::stocked(400_000, 1024));
    let _mounted = Mounted::bind(&disk.path().join("cache"), &fleet.path("a", "cache"));
    let mut agent = fleet.command(binary("gleaner-agent"));
    agent
        .args("run --node-name a -n gleaner --allow-path /cache --listen 127.0.0.1:0 --host-root".split(' '))
        .arg(fleet.path("a", ""));
    fleet.start_agent("a", &mut agent);
    let _controller = fleet.controller(&[]);
    let shard = json!({"name": "s", "path": "/cache", "directory": {}, "eviction": {"maxAge": "30d", "maxSize": "1Ti", "minAge": "0s"}});
    fleet.apply(&policy("p", &[shard], json!({})));

    let agent = &fleet.agents["a"];
    let surveys = || agent.metric("gleaner_shard_surveys_total", "");
    wait_until("the first survey", || fleet.shard("p-s").used_bytes > 0);
    let (began, cpu, done, writes) =
        (Instant::now(), agent.cpu(), surveys(), agent.metric("gleaner_agent_api_writes_total", ""));
    // As often as Prometheus would scrape it.
    while surveys() == done {
        sleep(Duration::from_secs(15));
    }
    let seconds = began.elapsed().as_secs_f64();
    let writes = agent.metric("gleaner_agent_api_writes_total", "") - writes;
    println!(
        "400,000 files; {seconds:.0} s to the end of the next survey; {writes} status writes; peak {:.0} MiB",
        mib(agent.memory("VmHWM"))
    );
    at_most("percent of a core", 100.0 * (agent.cpu() - cpu) / seconds, 0.5);
}
