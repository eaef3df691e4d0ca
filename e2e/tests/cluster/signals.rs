//! Tests scoring with signals from a real Prometheus and node_exporter.

use std::fs;
use std::process::Command;

use gleaner_crds::conditions::find_true;
use gleaner_crds::policy::SignalSource;
use gleaner_e2e::files::{self, KIB, MIB};
use gleaner_e2e::fleet::{Fleet, directory, policy, readiness};
use gleaner_e2e::process::run;
use gleaner_e2e::prometheus::{Exporter, LOAD, Prometheus, load_only, target};
use gleaner_e2e::relay::Gateway;
use gleaner_e2e::{wait_eq, wait_until};
use rustix::process::Signal;
use serde_json::{Value, json};

fn policy_with_signals(name: &str, signals: Value) -> Value {
    let spec = json!({"signals": signals, "scheduling": {"rescoreInterval": "5s", "fleetTokens": 1}});
    policy(name, &[directory("s", &format!("/cache/{name}"), json!({}))], spec)
}

#[test]
fn the_richest_cool_node_goes_first_and_a_hot_one_waits_until_it_cools() {
    let garbage = [("poor", 1), ("rich", 8), ("middle", 3), ("hot", 16), ("unseen", 16)];
    let nodes = garbage.map(|(node, _)| node);
    let mut fleet = Fleet::new(&nodes);
    for (node, mib) in &garbage {
        files::write(fleet.path(node, "cache/p/expired"), mib * MIB, 30);
    }
    fleet.start_agents(&nodes);

    // There is a node for each way to label a series: `node`, an address in `instance`, and a label of the policy's
    // choice.
    let exporters = [("poor", 1), ("rich", 2), ("middle", 1), ("hot", 3)]
        .map(|(node, ip)| Exporter::start(fleet.dir(), node, &format!("127.0.0.{ip}")));
    for (node, ip) in [("rich", "127.0.0.2"), ("hot", "127.0.0.3")] {
        let addresses = json!({"status": {"addresses": [{"type": "InternalIP", "address": ip}]}}).to_string();
        fleet.kubectl(&["patch", "node", node, "--subresource", "status", "-p", &addresses]).ok();
    }
    for (exporter, load) in exporters.iter().zip([0.1, 0.1, 0.1, 0.95]) {
        exporter.set(LOAD, load);
    }
    let labels = [json!({"node": "poor"}), json!({}), json!({"host": "middle", "node": "poor"}), json!({})];
    let targets: Vec<Value> =
        exporters.iter().zip(labels).map(|(exporter, labels)| target(&exporter.address(), labels)).collect();
    let prometheus = Prometheus::start(fleet.dir(), &targets);
    let controller = fleet.start_controller(&["--prometheus-url", &prometheus.url()]);

    let mut signals = load_only();
    signals["nodeLabel"] = json!("host");
    fleet.apply(&policy_with_signals("p", signals));
    wait_eq(|| fleet.skips("p"), "Hot=1 NoSignal=1 NothingToReclaim=3");
    let rescores = || controller.wait_for_metric("gleaner_rescores_total", "");
    let before = rescores();
    wait_until("another re-score", || rescores() > before);
    let order = || fleet.jobs().into_iter().map(|job| job.node).collect::<Vec<_>>();
    assert_eq!(order(), ["rich", "middle", "poor"]);
    assert_eq!(fleet.policy_status("p").signal_source, Some(SignalSource::Prometheus));
    wait_eq(|| fleet.gleaner(&["explain", "hot", "-o", "json"]).json()["shards"][0]["state"].clone(), "Hot");
    let explained = fleet.gleaner(&["explain", "hot"]).ok();
    assert!(["pressure 95%", "yield", "recentGc", "age"].iter().all(|part| explained.contains(part)), "{explained}");

    // Each re-score makes one query for the one signal, however many nodes there are.
    let queries = || prometheus.daemon.metric("prometheus_http_requests_total", "/api/v1/query\"");
    let queries_before = queries();
    let rescores_before = rescores();
    exporters[3].set(LOAD, 0.1);
    wait_eq(order, ["rich", "middle", "poor", "hot"]);
    assert!(queries() - queries_before <= rescores() - rescores_before + 1.0);

    // A node with no series is not taken to be idle. It gets only the floor's tokens.
    fleet.patch("gcpolicy", "p", &json!({"spec": {"scheduling": {"nodeTokens": {"floor": 1}}}}));
    wait_eq(order, ["rich", "middle", "poor", "hot", "unseen"]);
}

#[test]
fn bad_promql_stalls_its_own_policy_and_an_outage_falls_back_to_the_agents() {
    let mut fleet = Fleet::new(&["a"]);
    for name in ["syntax", "scalar", "good"] {
        files::write(fleet.path("a", &format!("cache/{name}/expired")), 4 * KIB, 30);
    }
    fleet.start_agents(&["a"]);
    let exporter = Exporter::start(fleet.dir(), "a", "127.0.0.1");
    exporter.set(LOAD, 1.0);
    let targets = [target(&exporter.address(), json!({"node": "a"}))];
    let mut prometheus = Prometheus::start(fleet.dir(), &targets);
    let address = prometheus.daemon.address();
    let _controller = fleet.start_controller(&["--prometheus-url", &prometheus.url()]);

    fleet.apply(&policy_with_signals("syntax", json!({"latency": "rate(oops[5m"})));
    fleet.apply(&policy_with_signals("scalar", json!({"pressure": "0.1"})));
    fleet.apply(&policy_with_signals("good", load_only()));
    for (name, words) in [("syntax", "spec.signals.latency"), ("scalar", "a series for each node")] {
        wait_eq(|| readiness(&fleet.policy_status(name).conditions), "False InvalidQuery");
        assert!(fleet.kubectl(&["get", "gcpol", name]).ok().contains(words));
    }
    wait_eq(|| fleet.skips("good"), "Hot=1");

    prometheus.daemon.stop(Signal::KILL);
    wait_eq(|| fleet.policy_status("good").reclaimed_bytes, 4096);
    let status = fleet.policy_status("good");
    assert_eq!(
        (status.signal_source, readiness(&status.conditions)),
        (Some(SignalSource::Agents), "True Active".into())
    );
    assert!(find_true(&status.conditions, "SignalsDegraded").is_some());

    let _back = Prometheus::start_with_arguments(fleet.dir(), &targets, &["--web.listen-address", &address]);
    wait_eq(|| fleet.policy_status("good").signal_source, Some(SignalSource::Prometheus));
    assert!(fleet.jobs().iter().all(|job| job.policy == "good"), "an outage does not excuse a bad query");
}

#[test]
fn a_path_prefix_a_private_ca_basic_auth_a_bearer_token_and_headers_all_work() {
    let fleet = Fleet::new(&[]);
    let file = |name: &str| fleet.dir().join(name).to_str().unwrap().to_string();
    let openssl = |arguments: &str| run(Command::new("openssl").current_dir(fleet.dir()).args(arguments.split(' ')));
    let new_key = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    openssl(&format!("{new_key} -subj /CN=ca -keyout ca.key -out ca.crt"));
    openssl(&format!(
        "{new_key} -subj /CN=server -keyout tls.key -out tls.crt -CA ca.crt -CAkey ca.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    ));
    let web = json!({
        "tls_server_config": {"cert_file": "tls.crt", "key_file": "tls.key"},
        // The bcrypt of "s3cret".
        "basic_auth_users": {"gleaner": "$2b$04$mcmd31EZ3rj9DRPal3TvOuz9y/M/pFRQTHWjqZtPHjD3KIez.fYPC"},
    });
    fs::write(file("web.yml"), web.to_string()).unwrap();
    fs::write(file("password"), "\u{feff}s3cret\r\n").unwrap();
    let arguments = [
        "--web.listen-address",
        "127.0.0.1:0",
        "--web.config.file",
        "web.yml",
        "--web.external-url",
        "https://127.0.0.1/prom",
    ];
    let prometheus = Prometheus::start_with_arguments(fleet.dir(), &[], &arguments);
    let url = format!("https://{}/prom/", prometheus.daemon.address());
    fleet.apply(&policy_with_signals("p", json!({})));
    let degraded_message = || {
        find_true(&fleet.policy_status("p").conditions, "SignalsDegraded")
            .map(|found| found.message.clone())
            .unwrap_or_default()
    };

    let ca = file("ca.crt");
    let password = file("password");
    let login = ["--prometheus-url", &url, "--prometheus-username", "gleaner", "--prometheus-password-file", &password];
    let mut controller = fleet.start_controller(&login);
    wait_until("the unknown CA to be refused", || degraded_message().contains("certificate"));
    controller.stop(Signal::TERM);
    let mut controller = fleet.start_controller(&[&login[..], &["--prometheus-ca-file", &ca]].concat());
    wait_eq(|| fleet.policy_status("p").signal_source, Some(SignalSource::Prometheus));
    controller.stop(Signal::TERM);

    // Prometheus has no bearer tokens or tenants of its own, so a gateway checks them, as it would in production.
    let plain_dir = fleet.dir().join("plain");
    fs::create_dir(&plain_dir).unwrap();
    let plain = Prometheus::start_with_arguments(&plain_dir, &[], &["--web.listen-address", "127.0.0.1:0"]);
    let gateway = Gateway::start(&plain.url(), |headers, body| {
        let has = |name: &str, value: &str| headers.get(name).is_some_and(|found| found == value);
        has("authorization", "Bearer second")
            && has("x-scope-orgid", "team a")
            && body.contains("partial_response=false")
    });
    let bearer_token_file = file("token");
    fs::write(&bearer_token_file, "first\n").unwrap();
    let _controller = fleet.start_controller(&[
        "--prometheus-url",
        &gateway.url,
        "--prometheus-bearer-token-file",
        &bearer_token_file,
        "--prometheus-header",
        "X-Scope-OrgID: team a",
    ]);
    wait_until("the old bearer token to be refused", || degraded_message().contains("401"));
    fs::write(&bearer_token_file, "second\n").unwrap();
    wait_eq(|| fleet.policy_status("p").signal_source, Some(SignalSource::Prometheus));
}
