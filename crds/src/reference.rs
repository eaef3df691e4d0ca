//! Generates `docs/fields.md`, the reference of every field, from the CRDs, so that the page cannot drift from them.

use serde_json::Value;

use crate::{CacheShard, GcPolicy, definition};

const INTRODUCTION: &str = "\
# Fields

<!-- Generated from the Rust types by `make crds`. -->

This page lists every field of Gleaner's two resources, with its type, its default and its meaning. Use it to look up a
field while you write a policy or read a status. `kubectl explain` gives the same text for one field, as in
`kubectl explain gcpolicy.spec.shards.eviction.maxSize`. The [glossary](glossary.md) defines words such as shard and
token.

You write a **GcPolicy**. The controller then creates a **CacheShard** for each selected node and each item of the
policy's `shards`, and the node's agent reports in that CacheShard's status.

## An example

This policy manages a Bazel disk cache on each CI node. It evicts what has been unused for 14 days, and evicts more when
a cache grows past 200 GiB. At most five jobs run at once across the nodes.
";

const EXAMPLE: &str = "\
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: ci-nodes
spec: # see \"GcPolicy spec\"
  nodeSelector:
    matchLabels: {role: ci}
  scheduling:
    fleetTokens: 5
  shards: # see \"Shard template\"
    - name: bazel
      path: /var/cache/bazel
      directory: {layout: BazelDisk}
      eviction:
        maxSize: 200Gi # a size
        maxAge: 14d # a duration
";

const TABLE_GUIDE: &str = "\
`gleaner validate -f FILE` checks a manifest like this one without a cluster.

## Reading the tables

- A dot separates a field from its parent, and `[]` stands for each item of a list. The example sets
  `scheduling.fleetTokens` in the [GcPolicy spec](#gcpolicy-spec), and `eviction.maxSize` in a
  [shard template](#shard-template).
- A field in **bold** is required wherever its parent is present.
- A *size* is a Kubernetes quantity, such as `200Gi`, `1.5T` or a bare number of bytes.
- A *duration* is whole numbers with the units `w`, `d`, `h`, `m` and `s`, largest first, such as `1d12h`.
- A range, such as 1 to 64, is a whole number within those bounds.
";

const TABLE_HEADER: &str = "| Field | Type | Default | Meaning |\n|---|---|---|---|\n";

/// The fields whose items get no rows below them. Shard templates have their own section, and a condition is
/// Kubernetes' own type.
const UNEXPANDED_FIELDS: [&str; 2] = ["shards", "conditions"];

/// One heading of the page, with a table of the fields in `schema`.
struct Section<'a> {
    title: &'a str,
    introduction: &'a str,
    schema: &'a Value,
}

/// Renders the whole page.
pub fn markdown() -> String {
    let policy = &definition::schema::<GcPolicy>()["properties"];
    let shard = &definition::schema::<CacheShard>()["properties"];
    let template = &policy["spec"]["properties"]["shards"]["items"];
    let shard_only_spec = without_fields_of(&shard["spec"], template);

    let sections = [
        Section {
            title: "GcPolicy spec",
            introduction: "These fields go under a policy's `spec`.",
            schema: &policy["spec"],
        },
        Section {
            title: "Shard template",
            introduction: "These fields go in each item of a policy's `spec.shards`.",
            schema: template,
        },
        Section {
            title: "GcPolicy status",
            introduction: "The controller writes these fields under a policy's `status`.",
            schema: &policy["status"],
        },
        Section {
            title: "CacheShard spec",
            introduction: "A CacheShard's `spec` has every field of a [shard template](#shard-template) except `name`, \
                           and also these.",
            schema: &shard_only_spec,
        },
        Section {
            title: "CacheShard status",
            introduction: "The node's agent writes these fields under a CacheShard's `status`.",
            schema: &shard["status"],
        },
    ];

    let mut page = format!("{INTRODUCTION}\n```yaml\n{EXAMPLE}```\n\n{TABLE_GUIDE}");
    for Section { title, introduction, schema } in sections {
        page += &format!("\n## {title}\n\n{introduction}\n\n{TABLE_HEADER}");
        append_rows(&mut page, schema, "");
    }
    page
}

/// A copy of `schema` without the fields that `other` has too.
fn without_fields_of(schema: &Value, other: &Value) -> Value {
    let mut schema = schema.clone();
    if let Some(fields) = schema["properties"].as_object_mut() {
        fields.retain(|name, _| other["properties"].get(name).is_none());
    }
    schema
}

/// Appends a row for each field in `schema`, at every depth. `prefix` is the path that leads to those fields.
fn append_rows(page: &mut String, schema: &Value, prefix: &str) {
    let Some(fields) = schema["properties"].as_object() else { return };
    for (name, field) in fields {
        let path = format!("{prefix}{name}");
        let name_cell = if is_required(schema, name) { format!("**`{path}`**") } else { format!("`{path}`") };
        *page +=
            &format!("| {name_cell} | {} | {} | {} |\n", type_cell(field), default_cell(field), meaning_cell(field));

        if UNEXPANDED_FIELDS.contains(&name.as_str()) {
            continue;
        }
        match field.get("items") {
            Some(item) => append_rows(page, item, &format!("{path}[].")),
            None => append_rows(page, field, &format!("{path}.")),
        }
    }
}

fn is_required(parent: &Value, name: &str) -> bool {
    parent["required"].as_array().is_some_and(|names| names.iter().any(|required| required == name))
}

fn type_cell(field: &Value) -> String {
    if let Some(values) = field["enum"].as_array() {
        let values: Vec<String> = values.iter().filter_map(Value::as_str).map(|value| format!("`{value}`")).collect();
        return values.join(", ");
    }

    // A schema has no type for a size or a duration. Only the message of the field's first rule tells them apart.
    let first_rule_message = field["x-kubernetes-validations"][0]["message"].as_str().unwrap_or_default();
    if first_rule_message.starts_with("not a size") {
        return "size".into();
    }
    if first_rule_message.starts_with("not a duration") {
        return "duration".into();
    }

    match field["type"].as_str().unwrap_or_default() {
        "integer" if field.get("maximum").is_some() => format!("{} to {}", field["minimum"], field["maximum"]),
        "array" => format!("list (up to {}) of {}", field["maxItems"], type_cell(&field["items"])),
        "object" if field.get("additionalProperties").is_some() => "map".into(),
        other => other.into(),
    }
}

fn default_cell(field: &Value) -> String {
    match &field["default"] {
        // An object's default is shown in the rows of its own fields.
        Value::Null | Value::Object(_) => String::new(),
        Value::String(text) => format!("`{text}`"),
        other => format!("`{other}`"),
    }
}

fn meaning_cell(field: &Value) -> String {
    // A bare `|` would end the cell, even between backticks.
    field["description"].as_str().unwrap_or_default().replace('|', "\\|")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::manifest::{self, Content};

    #[test]
    fn the_example_is_a_valid_policy() {
        let documents = manifest::parse(EXAMPLE).unwrap();
        assert!(matches!(documents[0].content, Content::Policy(_)), "{documents:?}");
    }

    #[test]
    fn a_bar_in_a_description_does_not_end_its_cell() {
        let schema = json!({"properties": {"pattern": {"type": "string", "description": "Such as `a|b`."}}});
        let mut page = String::new();
        append_rows(&mut page, &schema, "");
        assert_eq!(page, "| `pattern` | string |  | Such as `a\\|b`. |\n");
    }
}
