//! Tests the Helm chart, and the alerts, dashboard and GitOps examples that ship with it.

use std::fs;
use std::process::Command;

use gleaner_crds::manifest::yaml;
use gleaner_e2e::cache::store;
use gleaner_e2e::files::{self, KIB};
use gleaner_e2e::fleet::{Fleet, directory, policy};
use gleaner_e2e::process::{Output, run, run_with_input};
use gleaner_e2e::prometheus::{Exporter, Prometheus, target};
use gleaner_e2e::retain::StaticServer;
use gleaner_e2e::{needs_root, project_path, wait_eq, wait_until};
use serde_json::{Value, json};

fn template(values: &Value) -> Output {
    let tools = run(&mut Command::new(project_path("e2e/cluster/build.sh")));
    let mut helm = Command::new(format!("{}/helm", tools.trim()));
    helm.env("KUBECONFIG", "/nonexistent")
        .args(["template", "gleaner", "-n", "gleaner", "-f", "-"])
        .arg(project_path("charts/gleaner"));
    run_with_input(&mut helm, values.to_string())
}

fn example(path: &str) -> Vec<Value> {
    yaml::parse_documents(&fs::read_to_string(project_path("examples/gitops").join(path)).unwrap()).unwrap()
}

#[test]
fn it_installs_evicts_trims_upgrades_and_uninstalls_on_a_real_kubelet() {
    needs_root!();
    let image = project_path("target/image/debug/gleaner.tar");
    assert!(image.exists(), "there is no image: run `make test`, or `make image PROFILE=dev` first");
    let output = run(Command::new(project_path("e2e/install.sh")).arg(image));
    assert!(output.ends_with("upgraded and uninstalled.\n"), "{output}");
}

#[test]
fn with_everything_turned_on_it_is_valid_and_no_container_has_more_than_it_needs() {
    let hook = json!({"name": "vacuum", "run": {"http": {"url": "http://127.0.0.1:1/?a=$(b)"}}});
    let values = json!({
        "prometheus": {"url": "https://p/$(X)", "headers": {"X-Scope-OrgID": "a: b"}, "secretName": "s", "bearerTokenKey": "token", "caKey": "ca"},
        "agent": {"paths": ["/var/my cache", {"path": "/mnt/ssd", "trim": true, "readOnly": true}], "hooks": [hook], "hostNetwork": true},
        "podMonitors": {"enabled": true, "labels": {"release": "x"}},
        "alerts": {"enabled": true},
        "dashboard": {"enabled": true},
        "networkPolicy": {"enabled": true, "metricsFrom": [{"podSelector": {}}], "storeFrom": [{"podSelector": {}}], "egress": [{}]},
        "store": {"ports": [8080], "secretName": "s", "readTokenKey": "read", "tlsSecretName": "t", "buckets": [{"name": "b", "bucket": "b"}]},
        "retain": {
            "sources": [{"name": "db", "url": "postgres://db/x", "query": "SELECT $(x)", "snapshotQuery": "SELECT now()", "secretKey": "password"}],
            "secretName": "r",
            "caKey": "ca",
            "workers": {"enabled": true},
        },
    });
    let objects = yaml::parse_documents(&template(&values).ok()).unwrap();
    let find = |kind: &str| objects.iter().find(|object| object["kind"] == kind).unwrap();
    let containers = &find("DaemonSet")["spec"]["template"]["spec"]["containers"];
    let agent = &containers[0];
    let trim = &containers[1];
    assert_eq!(
        agent["securityContext"]["capabilities"],
        json!({"drop": ["ALL"], "add": ["DAC_OVERRIDE", "FOWNER", "LEASE", "CHOWN"]})
    );
    assert!(agent["args"].as_array().unwrap().contains(&json!("--allow-path=/var/my cache")));
    assert_eq!(trim["args"][2], "--allow-path=/mnt/ssd");
    let mounts: Vec<_> = trim["volumeMounts"]
        .as_array()
        .unwrap()
        .iter()
        .map(|mount| (mount["mountPath"].as_str().unwrap(), mount["readOnly"] == true))
        .collect();
    assert_eq!(mounts, [("/run/gleaner", false), ("/host/mnt/ssd", true)]);
    let arguments = find("Deployment")["spec"]["template"]["spec"]["containers"][0]["args"].to_string();
    assert!(
        arguments.contains("https://p/$$(X)")
            && arguments.contains("--prometheus-bearer-token-file=/etc/gleaner/prometheus/token")
    );
    assert!(arguments.contains("--retain-query=db=SELECT $$(x)"));
    assert!(arguments.contains("--retain-snapshot-query=db=SELECT now()"));
    assert_eq!(find("Service")["spec"]["trafficDistribution"], "PreferSameNode");
    assert_eq!(find("PodMonitor")["metadata"]["labels"]["release"], "x");
    assert_eq!(find("PrometheusRule")["spec"]["groups"][0]["rules"].as_array().unwrap().len(), 9);

    let built_in: Vec<&Value> =
        objects.iter().filter(|object| object["apiVersion"] != "monitoring.coreos.com/v1").collect();
    let list = json!({"apiVersion": "v1", "kind": "List", "items": built_in});
    Fleet::new(&[])
        .kubectl_with(&["apply", "--server-side", "--force-conflicts", "--dry-run=server", "-f", "-"], list.to_string())
        .ok();
}

#[test]
fn wrong_values_are_refused_and_those_of_the_gitops_examples_are_not() {
    for (values, words) in [
        (json!({"agent": {"path": ["/x"]}}), "path"),
        (json!({"agent": {"paths": ["var/cache"]}}), "/agent/paths/0"),
        (json!({"agent": {"paths": ["/"]}}), "/agent/paths/0"),
        (json!({"agent": {"paths": [{"path": "/a/../etc"}]}}), "/agent/paths/0"),
        (json!({"prometheus": {"url": "http://p", "caKey": "ca"}}), "set prometheus.secretName"),
        (json!({"prometheus": {"url": "http://p", "username": "me"}}), "go together"),
        (json!({"store": {"readTokenKey": "read"}}), "set store.secretName"),
        (json!({"retain": {"workers": {"enabled": true}}}), "set retain.secretName"),
    ] {
        let output = template(&values);
        assert!(output.code == Some(1) && output.stderr.contains(words), "{values}: {output:?}");
    }
    let flux = example("flux/gleaner.yaml");
    let argo = example("argocd/application.yaml");
    for values in [&flux[2]["spec"]["values"], &argo[0]["spec"]["sources"][0]["helm"]["valuesObject"]] {
        assert!(template(values).ok().contains("--allow-path=/mnt/ssd"));
    }
}

#[test]
fn the_alerts_pass_their_promtool_tests() {
    assert!(
        run(Command::new("promtool").args(["test", "rules"]).arg(project_path("e2e/alerts.test.yaml")))
            .contains("SUCCESS")
    );
}

/// Runs the example health check for Argo CD on a real policy, and returns the status that it reports.
fn argo_health(fleet: &Fleet, name: &str) -> String {
    fn lua(value: &Value) -> String {
        match value {
            Value::Object(fields) => format!(
                "{{{}}}",
                fields.iter().map(|(key, field)| format!("[{key:?}]={},", lua(field))).collect::<String>()
            ),
            Value::Array(items) => format!("{{{}}}", items.iter().map(|item| lua(item) + ",").collect::<String>()),
            other => other.to_string(),
        }
    }
    let check = example("argocd/health.yaml")[0]["data"]["resource.customizations.health.gleaner.dev_GcPolicy"]
        .as_str()
        .unwrap()
        .to_string();
    let object = lua(&fleet.kubectl(&["get", "gcpolicy", name, "-o", "json"]).json());
    run_with_input(
        Command::new("lua5.1").arg("-"),
        format!("obj = {object}\nio.write((function()\n{check}\nend)().status)"),
    )
    .ok()
}

#[test]
fn argo_s_health_check_the_dashboard_and_the_alerts_all_read_a_real_fleet() {
    let mut fleet = Fleet::new(&["a"]);
    std::fs::create_dir(fleet.path("a", "cache/good")).unwrap();
    fleet.start_agents(&["a"]);
    fleet.apply(&policy("good", &[directory("s", "/cache/good", json!({}))], json!({})));
    fleet.apply(&policy("bad", &[directory("s", "/cache/absent", json!({}))], json!({})));
    fleet.apply(&policy("store", &[store(json!({"retain": {"source": "catalog"}}))], json!({})));
    assert_eq!(argo_health(&fleet, "good"), "Progressing");
    let source = StaticServer::start("count,0");
    let controller = fleet.start_controller(&[&source.source_flag()]);
    wait_eq(|| ["good", "bad"].map(|name| argo_health(&fleet, name)), ["Healthy", "Degraded"]);

    let exporter = Exporter::start(fleet.dir(), "a", "127.0.0.1");
    let targets = [controller.address(), fleet.agents["a"].address(), exporter.address()]
        .map(|address| target(&address, json!({})));
    let prometheus = Prometheus::start(fleet.dir(), &targets);
    files::write(fleet.path("a", "cache/good/expired"), 64 * KIB, 30);
    let dashboard: Value =
        serde_json::from_str(&fs::read_to_string(project_path("charts/gleaner/files/dashboard.json")).unwrap())
            .unwrap();
    let queries: Vec<&Value> =
        dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap()).collect();
    assert!(queries.len() > 10);
    for query in queries {
        let promql = query["expr"].as_str().unwrap().replace("$policy", ".*").replace("$__rate_interval", "5m");
        wait_until(&promql, || {
            // The latency panel needs some request to have reached a disk.
            fs::File::create(project_path("target/touched")).and_then(|file| file.sync_all()).unwrap();
            prometheus.query(&promql).iter().any(|series| series["value"][1] != "NaN")
        });
    }

    // promtool's series are made up, so the names in the rules and in the docs are checked against real ones.
    let exported = || [&controller, &fleet.agents["a"]].map(|daemon| daemon.get("/metrics").unwrap()).concat();
    let names = |text: &str| -> Vec<String> {
        text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
            .filter(|word| word.starts_with("gleaner_"))
            .map(Into::into)
            .collect()
    };
    let [rules, docs] = ["charts/gleaner/files/alerts.yaml", "docs/metrics.md"]
        .map(|file| fs::read_to_string(project_path(file)).unwrap());
    for name in names(&rules).iter().chain(&names(&docs)) {
        wait_until(name, || exported().contains(name));
    }
    let exported = exported();
    let families = exported.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    for name in families {
        assert!(docs.contains(name), "{name} is not in docs/metrics.md");
    }
}
