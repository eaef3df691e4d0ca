//! `Files` and `Trees`: the layouts for a cache of no particular program.

use gleaner_crds::shard::Directory;

use super::{EntryPattern, LayoutSpec};

/// The names under which well-known tools keep credentials and configuration, often right beside their caches.
/// Each is one plain name, which a hash table can match. Any other glob slows down the scan of every file.
const CREDENTIALS: &[&str] = &[
    "**/.aws",
    "**/.azure",
    "**/.bash_profile",
    "**/.bashrc",
    "**/.bazelrc",
    "**/.condarc",
    "**/.config",
    "**/.docker",
    "**/.dockercfg",
    "**/.env",
    "**/.git-credentials",
    "**/.gitconfig",
    "**/.gnupg",
    "**/.kube",
    "**/.netrc",
    "**/.npmrc",
    "**/.password-store",
    "**/.pgpass",
    "**/.profile",
    "**/.pypirc",
    "**/.s3cfg",
    "**/.ssh",
    "**/.terraformrc",
    "**/.vault-token",
    "**/.yarnrc",
    "**/.yarnrc.yml",
    "**/.zshrc",
    "**/auth.json",
    "**/authorized_keys",
    "**/ccache.conf",
    "**/credentials",
    "**/credentials.json",
    "**/credentials.tfrc.json",
    "**/credentials.toml",
    "**/gradle.properties",
    "**/id_ecdsa",
    "**/id_ed25519",
    "**/id_rsa",
    "**/init.gradle",
    "**/init.gradle.kts",
    "**/keyrings",
    "**/kubeconfig",
    "**/NuGet.Config",
    "**/pip.conf",
    "**/settings-security.xml",
    "**/settings.xml",
    "**/stored_tokens",
    "**/token",
    "**/toolchains.xml",
    "**/uv.toml",
    // These names are too common to keep at any depth. At the top, the shard is likely a tool's home, such as `.kube`.
    "config",
    "config.json",
    "config.toml",
    "config.yaml",
    "config.yml",
];

pub fn files(directory: &Directory) -> LayoutSpec {
    let locks = ["**/*.lock", "**/*.lck", "**/lock", "**/LOCK", "**/lockfile", "**/CACHEDIR.TAG"];
    layout(EntryPattern::files("**", 0), &locks, directory)
}

pub fn trees(directory: &Directory) -> LayoutSpec {
    let depth = directory.depth.unwrap_or(1).max(1) as usize;
    let locks = ["**/*.lock", "**/*.lck", ".locks", "**/CACHEDIR.TAG"];
    layout(EntryPattern::trees(vec!["*"; depth].join("/"), 0), &locks, directory)
}

fn layout(entries: EntryPattern, locks: &[&'static str], directory: &Directory) -> LayoutSpec {
    let credentials = if directory.keep_credentials == Some(false) { &[] } else { CREDENTIALS };
    LayoutSpec {
        entries: vec![entries],
        kept: locks.to_vec(),
        credentials,
        keeps_known_trees: true,
        ..LayoutSpec::default()
    }
}
