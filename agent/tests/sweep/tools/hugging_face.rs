//! The layout `HuggingFace`, with huggingface_hub.

use std::process::Command;

use gleaner_e2e::process::run;
use gleaner_e2e::python_tool;

use super::project::{Project, serve};

#[test]
fn an_idle_entry_goes_and_a_used_one_is_still_a_hit() {
    let project = Project::new(&[
        ("stale/config.json", "{}"),
        ("stale/weights", "stale weights"),
        ("kept/config.json", "{}"),
        ("kept/weights", "kept weights"),
    ]);
    let (server, url) = serve(&project);
    // The weights go into the shared blob directory through the library's own code, as after a Xet download.
    let script = "import hashlib, os, sys, huggingface_hub as hub\n\
        from huggingface_hub.utils._shared_blobs import publish_blob_to_shared_store as publish\n\
        name, cache = sys.argv[1], os.environ['HF_HUB_CACHE']\n\
        config, weights = (hub.hf_hub_download('org/' + name, file) for file in ('config.json', 'weights'))\n\
        assert open(config).read() == '{}' and open(weights).read() == name + ' weights'\n\
        blob = os.path.normpath(os.path.join(os.path.dirname(weights), os.readlink(weights)))\n\
        assert os.path.islink(blob) or publish(blob_path=blob, xet_hash=hashlib.sha256(name.encode()).hexdigest(), \
            cache_dir=cache, expected_size=os.path.getsize(blob))\n\
        assert not hub.scan_cache_dir().warnings if len(sys.argv) > 2 else True";
    let download = |arguments: &[&str]| {
        let mut python = Command::new(python_tool("python"));
        python.args(["-c", script]).args(arguments).env("HF_ENDPOINT", &url).env("HF_HUB_CACHE", project.cache.path());
        run(python
            .env("HF_HOME", project.work_dir.join("home"))
            .env("HF_HUB_DISABLE_TELEMETRY", "1")
            .env("no_proxy", "127.0.0.1"));
    };
    project.assert_evicts_only_the_unused("HuggingFace", |name| {
        let downloads = || server.log().matches(&format!("GET /org/{name}/")).count();
        let before = downloads();
        download(&[name]);
        // Both files, so the shared blob was evicted along with the model.
        assert!([0, 2].contains(&(downloads() - before)));
        downloads() == before
    });
    download(&["kept", "scan"]);
}
