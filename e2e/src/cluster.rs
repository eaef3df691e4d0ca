//! A control plane of a test's own: etcd and kube-apiserver on loopback.

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::process::Command;

use gleaner_daemon::cluster::{ClusterOptions, call};
use kube::api::ListParams;
use kube::{Api, Client, Resource};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::{Daemon, Output, feed};
use crate::{RUNTIME, project, wait_until};

pub const NAMESPACE: &str = "gleaner";

pub struct Cluster {
    _plane: Daemon,
    pub client: Client,
    dir: TempDir,
}

impl Cluster {
    /// A cluster with the CRDs and the namespace, and nothing else.
    pub fn start() -> Self {
        let dir = tempfile::Builder::new().prefix("gleaner-e2e-").tempdir().expect("a scratch directory");
        let mut command = Command::new(project("e2e/cluster/run.sh"));
        // With no garbage collector, what the tests see removed is the controller's own doing.
        let mut plane = Daemon::start(
            command.arg(dir.path().join("cluster")).env("CONTROLLER_MANAGER", "no"),
            dir.path(),
            "cluster",
        );
        let kubeconfig = dir.path().join("cluster/kubeconfig");
        wait_until("the control plane", || {
            assert_eq!(plane.exited(), None, "the control plane did not start");
            kubeconfig.exists()
        });
        let options = ClusterOptions { kubeconfig: Some(kubeconfig), context: None };
        let cluster = Self { _plane: plane, client: RUNTIME.block_on(options.connect()).expect("a client"), dir };
        let crds = project("crds");
        let crds = crds.to_str().expect("a plain path");
        cluster.kubectl(&["create", "-f", crds]).ok();
        cluster.kubectl(&["create", "namespace", NAMESPACE]).ok();
        wait_until("the CRDs", || cluster.kubectl(&["get", "gcpolicies,cacheshards"]).code == Some(0));
        cluster
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.dir().join("cluster/kubeconfig")
    }

    /// `program`, pointed at this cluster and no other.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command
            .env("KUBECONFIG", self.kubeconfig())
            .env("KUBECACHEDIR", self.dir().join("kube-cache"))
            .env_remove("RUST_LOG");
        command
    }

    #[track_caller]
    pub fn kubectl(&self, arguments: &[&str]) -> Output {
        self.kubectl_with(arguments, "")
    }

    #[track_caller]
    pub fn kubectl_with(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Output {
        feed(self.command(self.dir().join("cluster/bin/kubectl")).args(arguments), input)
    }

    #[track_caller]
    pub fn apply(&self, manifest: &Value) {
        self.kubectl_with(&["apply", "-f", "-"], manifest.to_string()).ok();
    }

    #[track_caller]
    pub fn patch(&self, kind: &str, name: &str, patch: &Value) {
        self.kubectl(&["patch", kind, name, "--type", "merge", "-p", &patch.to_string()]).ok();
    }

    /// Creates a Ready node with the label `pool=test`, unless `labels` says otherwise.
    pub fn add_node(&self, name: &str, labels: &[(&str, &str)]) {
        let api: Api<k8s_openapi::api::core::v1::Node> = Api::all(self.client.clone());
        RUNTIME.block_on(call(api.create(&Default::default(), &node(name, labels)))).expect("a new node");
    }

    /// Every object of a kind, or none while the API server is away.
    pub fn list<K>(&self) -> Vec<K>
    where
        K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug,
    {
        let api: Api<K> = Api::all(self.client.clone());
        RUNTIME.block_on(call(api.list(&ListParams::default()))).map(|list| list.items).unwrap_or_default()
    }
}

pub fn node(name: &str, labels: &[(&str, &str)]) -> k8s_openapi::api::core::v1::Node {
    let mut node = json!({
        "metadata": {"name": name, "labels": {"pool": "test"}},
        "status": {"conditions": [{"type": "Ready", "status": "True"}]},
    });
    for (key, value) in labels {
        node["metadata"]["labels"][key] = json!(value);
    }
    serde_json::from_value(node).expect("a Node")
}
