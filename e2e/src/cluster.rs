//! A private Kubernetes control plane for one test: etcd and kube-apiserver on loopback.
//!
//! [`Fleet`](crate::fleet::Fleet) adds Gleaner's own programs to it.

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::process::Command;

use gleaner_daemon::cluster::{ClusterOptions, call};
use k8s_openapi::api::core::v1::Node;
use kube::api::ListParams;
use kube::{Api, Client, Resource};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::{Daemon, Output, run_with_input};
use crate::{RUNTIME, project_path, wait_until};

/// The namespace that the controller and the agents run in.
pub const NAMESPACE: &str = "gleaner";

/// A running control plane. Dropping it stops the servers and then removes their directory.
pub struct Cluster {
    _control_plane: Daemon,
    pub client: Client,
    dir: TempDir,
}

impl Cluster {
    /// Starts a cluster with the CRDs and the namespace, and nothing else.
    pub fn start() -> Self {
        let dir = tempfile::Builder::new().prefix("gleaner-e2e-").tempdir().expect("a scratch directory");
        let mut command = Command::new(project_path("e2e/cluster/run.sh"));
        command.arg(dir.path().join("cluster"));
        // Kubernetes' garbage collector stays off, so any object that disappears was deleted by Gleaner's controller.
        command.env("CONTROLLER_MANAGER", "no");
        let mut control_plane = Daemon::start(&mut command, dir.path(), "cluster");

        let kubeconfig = dir.path().join("cluster/kubeconfig");
        wait_until("the control plane", || {
            assert_eq!(control_plane.exited(), None, "the control plane did not start");
            kubeconfig.exists()
        });
        let options = ClusterOptions { kubeconfig: Some(kubeconfig), context: None };
        let client = RUNTIME.block_on(options.connect()).expect("a client");
        let cluster = Self { _control_plane: control_plane, client, dir };

        let crds = project_path("crds");
        let crds = crds.to_str().expect("a plain path");
        cluster.kubectl(&["create", "-f", crds]).ok();
        cluster.kubectl(&["create", "namespace", NAMESPACE]).ok();
        wait_until("the CRDs", || cluster.kubectl(&["get", "gcpolicies,cacheshards"]).code == Some(0));
        cluster
    }

    /// A scratch directory that is removed with the cluster.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.dir().join("cluster/kubeconfig")
    }

    /// A command that runs `program` against this cluster and no other.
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

    /// Runs kubectl with `input` on its standard input.
    #[track_caller]
    pub fn kubectl_with(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Output {
        run_with_input(self.command(self.dir().join("cluster/bin/kubectl")).args(arguments), input)
    }

    #[track_caller]
    pub fn apply(&self, manifest: &Value) {
        self.kubectl_with(&["apply", "-f", "-"], manifest.to_string()).ok();
    }

    /// Applies a JSON merge patch to an object.
    #[track_caller]
    pub fn patch(&self, kind: &str, name: &str, patch: &Value) {
        self.kubectl(&["patch", kind, name, "--type", "merge", "-p", &patch.to_string()]).ok();
    }

    /// Creates a Ready node with the label `pool=test`, unless `labels` says otherwise.
    pub fn add_node(&self, name: &str, labels: &[(&str, &str)]) {
        let api: Api<Node> = Api::all(self.client.clone());
        RUNTIME.block_on(call(api.create(&Default::default(), &node(name, labels)))).expect("a new node");
    }

    /// Lists every object of a kind. The list is empty while the API server is unreachable.
    pub fn list<K>(&self) -> Vec<K>
    where
        K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug,
    {
        let api: Api<K> = Api::all(self.client.clone());
        RUNTIME.block_on(call(api.list(&ListParams::default()))).map(|list| list.items).unwrap_or_default()
    }
}

/// Builds the object that [`Cluster::add_node`] creates.
pub fn node(name: &str, labels: &[(&str, &str)]) -> Node {
    let mut node = json!({
        "metadata": {"name": name, "labels": {"pool": "test"}},
        "status": {"conditions": [{"type": "Ready", "status": "True"}]},
    });
    for (key, value) in labels {
        node["metadata"]["labels"][key] = json!(value);
    }
    serde_json::from_value(node).expect("a Node")
}
