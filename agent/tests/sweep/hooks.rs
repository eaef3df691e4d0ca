//! The hook driver, and the example hook that balances a real Btrfs filesystem.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use gleaner_e2e::disk::Disk;
use gleaner_e2e::files::{self, MIB};
use gleaner_e2e::process::{Output, run};
use gleaner_e2e::{needs_root, project_path};
use serde_json::{Value, json};

use crate::support::{ScratchDir, agent, sweep_with};

/// Configures the agent with `hook`, and sweeps a shard that uses it, with `scratch` as the working directory.
fn run_hook(scratch: &ScratchDir, mut hook: Value, flags: &[&str]) -> Output {
    hook["name"] = json!("h");
    let config = json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "AgentConfig", "hooks": [hook]});
    fs::write(scratch.join("config"), config.to_string()).unwrap();
    let flags = [&["--config", "config"], flags].concat();
    sweep_with(agent().current_dir(scratch.path()), &[json!({"name": "s", "hook": {"name": "h"}})], &flags)
}

#[test]
fn arguments_reach_the_program_as_they_are_and_a_dry_run_starts_nothing() {
    let scratch = ScratchDir::new();
    let hook = json!({"run": {"command": ["touch", "$(id); a *"]}});
    run_hook(&scratch, hook.clone(), &["--dry-run"]).ok();
    assert_eq!(scratch.files(), files::names(["config"]));
    run_hook(&scratch, hook, &[]).ok();
    assert_eq!(scratch.files(), files::names(["$(id); a *", "config"]));
}

#[test]
fn a_policy_cannot_run_a_program_by_naming_it_as_a_hook() {
    let scratch = ScratchDir::new();
    fs::write(scratch.join("reclaim"), "#!/bin/sh\n: > ran\n").unwrap();
    fs::set_permissions(scratch.join("reclaim"), Permissions::from_mode(0o755)).unwrap();

    let shard = json!({"name": "s", "hook": {"name": "reclaim"}});
    let output = sweep_with(agent().current_dir(scratch.path()).env("PATH", scratch.path()), &[shard], &[]);
    assert_eq!(scratch.files(), files::names(["reclaim"]));
    assert!(output.code == Some(1) && output.stdout.contains("no hook named reclaim"), "{output:?}");
}

#[test]
fn each_way_of_failing_is_named() {
    let closed_address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    for (hook, expected) in [
        (json!({"run": {"command": ["sleep", "600"]}, "timeout": "1s"}), "took longer than 1s"),
        (json!({"run": {"command": ["yes"]}, "timeout": "1s"}), "took longer than 1s"),
        (json!({"run": {"command": ["no-such-program"]}}), "cannot run no-such-program"),
        (json!({"run": {"command": ["true"]}, "survey": {"command": ["echo", "lots"]}}), "must give a number of bytes"),
        (json!({"run": {"http": {"url": format!("http://{closed_address}/?key=secret")}}}), "refused"),
    ] {
        let output = run_hook(&ScratchDir::new(), hook, &[]);
        assert!(
            output.code == Some(1) && output.stdout.contains(expected) && !output.stdout.contains("secret"),
            "{output:?}"
        );
    }
}

#[test]
fn the_example_balances_a_real_btrfs() {
    needs_root!();
    let disk = Disk::new(&["btrfs"], 1024);
    for n in 0..60 {
        files::write(disk.path().join(n.to_string()), 8 * MIB, 0);
    }
    disk.sync();
    for n in (0..60).filter(|n| n % 6 != 0) {
        fs::remove_file(disk.path().join(n.to_string())).unwrap();
    }
    disk.sync();
    let allocated = || {
        let usage = run(Command::new("btrfs").args(["filesystem", "df", "--raw"]).arg(disk.path()));
        usage.split(['=', ',']).nth(2).unwrap().parse::<u64>().unwrap()
    };
    let before = allocated();

    let scratch = ScratchDir::new();
    for file in ["agent/btrfs-balance.yaml", "btrfs-balance.yaml"] {
        let example = fs::read_to_string(project_path("examples").join(file)).unwrap();
        let adapted = example.replace("/mnt/data", disk.path().to_str().unwrap()).replace("1Gi", "100Mi");
        fs::write(scratch.join(&file.replace('/', "-")), adapted).unwrap();
    }
    let arguments = "sweep -f btrfs-balance.yaml --config agent-btrfs-balance.yaml -o json".split(' ');
    let summary: Value = serde_json::from_str(&run(agent().current_dir(scratch.path()).args(arguments))).unwrap();
    assert!(allocated() + (200 << 20) < before, "{before} to {}", allocated());
    assert!(summary["shards"][0]["reclaimedBytes"].as_u64().unwrap() > 200 << 20, "{summary}");
}
