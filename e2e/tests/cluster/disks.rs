//! Tests the agent on real disks: pressure, emergencies and trims. These tests need root.

use std::fs;
use std::process::Command;

use gleaner_crds::conditions::find_true;
use gleaner_e2e::disk::{Disk, Mounted};
use gleaner_e2e::files::{self, KIB, MIB};
use gleaner_e2e::fleet::{Fleet, directory, never_hot, policy, readiness};
use gleaner_e2e::process::Daemon;
use gleaner_e2e::prometheus::{Exporter, Prometheus, target};
use gleaner_e2e::{binary, needs_root, wait_eq, wait_until};
use rustix::process::Signal;
use serde_json::json;

fn disk_on(fleet: &Fleet, node: &str, mib: u64) -> Disk {
    Disk::mounted(&["ext4"], mib, "relatime", Some(&fleet.path(node, "cache")))
}

#[test]
fn the_default_queries_see_a_busy_disk_and_not_its_idle_neighbour() {
    needs_root!();
    let mut fleet = Fleet::new(&["busy", "idle"]);
    let disks = ["busy", "idle"].map(|node| disk_on(&fleet, node, 64));
    for disk in &disks {
        files::write(disk.path().join("c/expired"), MIB, 30);
    }
    fleet.start_agents(&["busy", "idle"]);
    let load = disks[0].load();
    // Both exporters show both disks, as they run on one machine. The agents are not scraped, so the pressure comes
    // from the exporters alone.
    let exporters = ["busy", "idle"].map(|node| (node, Exporter::start(fleet.dir(), node, "127.0.0.1")));
    let targets = exporters.each_ref().map(|(node, exporter)| target(&exporter.address(), json!({"node": node})));
    let prometheus = Prometheus::start(fleet.dir(), &targets);
    let depth = format!("irate(node_disk_io_time_weighted_seconds_total{{device='{}'}}[5m]) > 16", disks[0].device());
    wait_eq(|| prometheus.query(&depth).len(), 2);
    let _controller = fleet.start_controller(&["--prometheus-url", &prometheus.url()]);
    fleet.agents["busy"].signal(Signal::STOP);

    let shard = directory(
        "s",
        "/cache/c",
        json!({"hotWhen": {"queueDepth": 8, "stallPercent": 100, "latencyMilliseconds": 5000}}),
    );
    fleet.apply(&policy("p", &[shard], json!({"scheduling": {"rescoreInterval": "5s"}})));
    wait_eq(|| fleet.policy_status("p").reclaimed_bytes, 1 << 20);
    // The busy node's agent is frozen, so the test writes its status, which reports no pressure.
    let mut report = fleet.await_shard("p-s-idle", "True NothingToReclaim");
    report.devices = vec![disks[0].device()];
    report.pressure_percent = Some(0);
    report.claim = None;
    report.reclaimed_bytes = 0;
    let job = json!({"freeBytes": 1, "workMilliseconds": 1, "size": "Light", "divisible": true, "costPercent": 100});
    let mut patch = json!({"status": report});
    patch["status"]["nextJob"] = job;
    let name = gleaner_crds::names::shard_name("p", "s", "busy");
    fleet
        .kubectl(&["patch", "shard", &name, "--subresource", "status", "--type", "merge", "-p", &patch.to_string()])
        .ok();
    wait_eq(|| fleet.skips("p"), "Hot=1 NothingToReclaim=1");
    assert!(find_true(&fleet.policy_status("p").conditions, "SignalsDegraded").is_none());

    fleet.agents["busy"].signal(Signal::CONT);
    drop(load);
    wait_until("the busy node to be served", || !disks[0].path().join("c/expired").exists());
    assert_eq!(fleet.shard_status("p-s-busy").devices, [disks[0].device()]);
}

#[test]
fn a_job_gives_its_token_back_when_the_disk_stays_hot_and_finishes_when_it_cools() {
    needs_root!();
    let mut fleet = Fleet::new(&["a"]);
    let disk = Disk::mounted(&["ext4", "-N", "80000"], 128, "relatime", Some(&fleet.path("a", "cache")));
    for n in 0..60_000 {
        files::write(disk.path().join(format!("c/{}/{n}", n % 64)), 0, 30);
    }
    disk.sync();
    fleet.start_agents(&["a"]);
    // The Lease is long, so that the job outlives being frozen.
    let mut command = fleet.command(binary("gleaner"));
    let _controller = Daemon::start(
        command.args(["controller", "-n", "gleaner", "--lease-duration", "60s"]),
        fleet.dir(),
        "controller",
    );
    let shard = directory("s", "/cache/c", json!({"hotWhen": {"queueDepth": 8}}));
    fleet.apply(&policy("p", &[shard], json!({"scheduling": {"rescoreInterval": "5s"}})));
    wait_until("the job to start", || !fleet.jobs().is_empty());
    fleet.agents["a"].signal(Signal::STOP);
    let load = disk.load();
    wait_until("a deep queue", || disk.in_flight() > 32);
    fleet.agents["a"].signal(Signal::CONT);

    wait_until("the job to give up", || fleet.jobs().iter().any(|job| job.outcome() == Some("Hot")));
    wait_eq(|| (fleet.skips("p"), fleet.grants().len()), ("Hot=1".into(), 0));
    assert!(!files::list(disk.path().join("c")).is_empty());
    assert!(fleet.agents["a"].metric("gleaner_shard_pauses_total", "") >= 1.0);
    drop(load);
    wait_eq(|| readiness(&fleet.shard_status("p-s-a").conditions), "True NothingToReclaim");
    assert!(files::list(disk.path().join("c")).is_empty());
}

#[test]
fn with_no_controller_a_full_disk_is_relieved_unless_its_policy_forbids_removal() {
    needs_root!();
    let mut fleet = Fleet::new(&["a"]);
    let disk = disk_on(&fleet, "a", 64);
    let names = ["live", "observe", "dry", "suspend", "late"];
    for name in names {
        fs::create_dir(disk.path().join(name)).unwrap();
    }
    fleet.start_agents(&["a"]);
    let mut controller = fleet.start_controller(&[]);
    let specs = [
        json!({}),
        json!({"scheduling": {"mode": "Observe"}}),
        json!({"dryRun": true}),
        json!({"suspend": true}),
        json!({}),
    ];
    for (name, spec) in names.iter().zip(specs) {
        let shard = directory("s", &format!("/cache/{name}"), json!({"eviction": {"emergencyPercent": 90}}));
        fleet.apply(&policy(name, &[shard], spec));
        wait_until("the policy to be ready", || readiness(&fleet.policy_status(name).conditions).starts_with("True"));
    }
    controller.stop(Signal::KILL);
    fleet.patch("gcpolicy", "late", &json!({"spec": {"suspend": true}}));

    for name in names {
        files::write(disk.path().join(name).join("recent"), 4 * KIB, 1);
        files::write(disk.path().join(name).join("expired"), 64 * KIB, 30);
    }
    for name in names {
        wait_eq(|| fleet.shard_status(&format!("{name}-s")).reclaimable_bytes, 64 << 10);
    }
    assert!(fleet.jobs().is_empty(), "no lease, no job");

    disk.fill_to(96.0);
    wait_until("the agent to say so", || !fleet.events("Emergency").is_empty());
    let surveys = |name: &str| fleet.agents["a"].metric("gleaner_shard_surveys_total", &format!("policy=\"{name}\""));
    let before = names.map(surveys);
    wait_until("every shard to have been surveyed again", || {
        names.iter().zip(before).all(|(name, before)| surveys(name) >= before + 2.0)
    });
    let left: Vec<String> = files::list(disk.path()).into_iter().filter(|file| file.contains('/')).collect();
    assert_eq!(left.len(), 9, "{left:?}");
    assert!(!left.contains(&"live/expired".into()));
    assert!(fleet.jobs().iter().all(|job| job.policy == "live" && job.tokens == 0));
}

#[test]
fn an_eviction_makes_a_trim_due_and_only_the_helper_needs_cap_sys_admin() {
    needs_root!();
    let mut fleet = Fleet::new(&["a"]);
    let disk = disk_on(&fleet, "a", 512);
    files::write(disk.path().join("c/big"), 200 * MIB, 1);
    disk.sync();
    let helper_root = fleet.dir().join("helper");
    let _read_only = Mounted::new(&["--bind", "-o", "ro", disk.path().to_str().unwrap()], &helper_root.join("cache"));
    let socket = fleet.dir().join("trim.sock");

    let plain = fleet.agent_command("a");
    let mut agent = fleet.command("setpriv");
    agent
        .args(["--bounding-set", "-sys_admin", "--inh-caps", "-sys_admin"])
        .arg(plain.get_program())
        .args(plain.get_args());
    fleet.start_agent("a", agent.arg("--trim-socket").arg(&socket));
    let _controller = fleet.start_controller(&[]);
    let trim = |name: &str, path: &str| json!({"name": name, "path": path, "trim": {}, "hotWhen": never_hot()});
    fleet.apply(&policy("p", &[directory("files", "/cache/c", json!({})), trim("ssd", "/cache")], json!({})));
    wait_eq(|| readiness(&fleet.policy_status("p").conditions), "False TrimHelperAbsent");

    let mut helper = Command::new(binary("gleaner-agent"));
    helper
        .args(["trim-helper", "--allow-path", "/cache", "--socket"])
        .arg(&socket)
        .arg("--host-root")
        .arg(&helper_root);
    let _helper = Daemon::start(&mut helper, fleet.dir(), "helper");
    wait_until("the first pass", || fleet.shard_status("p-ssd").last_completion_time.is_some());
    assert!(disk.allocated() > 200 << 20);
    fleet.apply(&policy("twin", &[trim("ssd", "/cache/c")], json!({})));
    wait_eq(|| readiness(&fleet.shard_status("twin-ssd").conditions), "True TrimShared");

    files::set_age(disk.path().join("c/big"), 30);
    wait_until("the image to shrink", || disk.allocated() < 40 << 20);
    wait_until("the trim to be reported", || fleet.shard_status("p-ssd").reclaimed_bytes >= 199 << 20);
    assert!(fleet.jobs().iter().all(|job| job.tokens == 1 && job.policy == "p"));
}
