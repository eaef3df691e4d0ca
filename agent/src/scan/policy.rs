//! Writes the policy that a scan suggests. It is written as text, because its comments are half of what it says.

use std::collections::HashMap;
use std::fmt::Write;

use gleaner_crds::shard::Layout;

use super::discovery::Finding;
use super::report::FoundCache;

/// A GcPolicy holds no more shard templates than this.
const MAX_SHARDS_PER_POLICY: usize = 16;
/// A shard's `path` is no longer than this.
const MAX_PATH_BYTES: usize = 1024;

/// One item of `shards`.
struct Shard<'a> {
    path: &'a str,
    layout: Layout,
}

/// The path as a policy can hold it, if it can.
pub fn path_for_policy(cache: &FoundCache) -> Option<&str> {
    let is_plain = |path: &&str| *path != "/" && path.len() <= MAX_PATH_BYTES && !path.contains(char::is_control);
    cache.path.to_str().filter(is_plain)
}

/// A manifest with a shard for each cache that has a layout, or `None` if no cache has one.
pub fn for_known_caches(caches: &[FoundCache]) -> Option<String> {
    let shards = caches.iter().filter_map(|cache| Some(Shard { path: path_for_policy(cache)?, layout: cache.layout? }));
    manifest("caches", &shards.collect::<Vec<_>>())
}

/// A manifest that treats each cache of an unknown program as a heap of files.
pub fn for_unknown_caches(caches: &[FoundCache]) -> Option<String> {
    let unknown =
        caches.iter().filter(|cache| matches!(cache.finding, Finding::UnknownCache) && !cache.holds_other_caches);
    let shards = unknown.filter_map(|cache| Some(Shard { path: path_for_policy(cache)?, layout: Layout::Files }));
    manifest("other-caches", &shards.collect::<Vec<_>>())
}

fn manifest(name: &str, shards: &[Shard<'_>]) -> Option<String> {
    let mut documents = Vec::new();
    for (index, shards) in shards.chunks(MAX_SHARDS_PER_POLICY).enumerate() {
        documents.push(policy(&numbered(name, index + 1), shards));
    }
    (!documents.is_empty()).then(|| documents.join("---\n"))
}

fn policy(name: &str, shards: &[Shard<'_>]) -> String {
    let mut text = format!(
        "apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: {name}
spec:
  nodeSelector: {{}} # Every node. Narrow it to the nodes that have these paths.
  scheduling: {{mode: Observe}} # Nothing is removed until you delete this line.
  shards:
"
    );
    let mut counts: HashMap<String, usize> = HashMap::new();
    for shard in shards {
        let layout = format!("{:?}", shard.layout);
        let count = counts.entry(layout.clone()).or_default();
        *count += 1;
        let name = numbered(&kebab_case(&layout), *count);
        let _ = writeln!(text, "    - name: {name}");
        let _ = writeln!(text, "      path: {}", yaml_string(shard.path));
        let _ = writeln!(text, "      directory: {{layout: {layout}}}");
        let _ = writeln!(text, "      eviction: {{maxAge: 30d}}");
    }
    text
}

fn numbered(name: &str, number: usize) -> String {
    if number == 1 { name.into() } else { format!("{name}-{number}") }
}

fn kebab_case(camel_case: &str) -> String {
    let mut name = String::new();
    for letter in camel_case.chars() {
        if letter.is_ascii_uppercase() && !name.is_empty() {
            name.push('-');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}

/// Quotes a path unless it is plain. Everything but ASCII is escaped, since YAML takes some of it for line breaks.
fn yaml_string(path: &str) -> String {
    if path.chars().all(|character| character.is_ascii_alphanumeric() || "/._-".contains(character)) {
        return path.into();
    }
    let escape = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        _ if character.is_ascii() => character.into(),
        _ => format!("\\U{:08x}", u32::from(character)),
    };
    format!("\"{}\"", path.chars().map(escape).collect::<String>())
}
