//! The field reference, written from the definitions so that it cannot drift from them.

use serde_json::Value;

use crate::definition;

pub fn markdown() -> String {
    let mut page = "# Fields\n\n<!-- Generated from the Rust types by `make crds`. -->\n\n\
        A size is a Kubernetes quantity, such as `200Gi`, `1.5T` or a bare integer. A duration is whole numbers with `w`, `d`, `h`, `m`\n\
        and `s`, largest first, such as `1d12h`. Required fields are in bold.\n"
        .to_string();
    let [policy, shard] =
        definition::all().map(|mut crd| crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"].take());
    let template = &policy["spec"]["properties"]["shards"]["items"];
    let mut own = shard["spec"].clone();
    if let Some(fields) = own["properties"].as_object_mut() {
        fields.retain(|name, _| template["properties"].get(name).is_none());
    }
    let sections = [
        ("GcPolicy spec", "", &policy["spec"]),
        ("An entry of `shards`", "", template),
        ("GcPolicy status", "", &policy["status"]),
        ("CacheShard spec", "It has every field of an entry of `shards` but `name`, and these.\n\n", &own),
        ("CacheShard status", "", &shard["status"]),
    ];
    for (title, preface, schema) in sections {
        page += &format!("\n## {title}\n\n{preface}| Field | Type | Default | Meaning |\n|---|---|---|---|\n");
        rows(schema, "", &mut page);
    }
    page
}

fn rows(schema: &Value, prefix: &str, page: &mut String) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let bold = if schema["required"].as_array().is_some_and(|all| all.iter().any(|required| required == name)) {
            "**"
        } else {
            ""
        };
        let default = match &field["default"] {
            Value::Null | Value::Object(_) => String::new(),
            value => format!("`{}`", value.as_str().map_or_else(|| value.to_string(), Into::into)),
        };
        let meaning = field["description"].as_str().unwrap_or_default();
        *page += &format!("| {bold}`{prefix}{name}`{bold} | {} | {default} | {meaning} |\n", kind(field));
        match field.get("items") {
            _ if ["shards", "conditions"].contains(&name.as_str()) => {}
            Some(items) => rows(items, &format!("{prefix}{name}[]."), page),
            None => rows(field, &format!("{prefix}{name}."), page),
        }
    }
}

fn kind(field: &Value) -> String {
    let refused_as = |what: &str| {
        field["x-kubernetes-validations"][0]["message"].as_str().is_some_and(|message| message.starts_with(what))
    };
    match (field["enum"].as_array(), field["type"].as_str()) {
        (Some(values), _) => {
            values.iter().filter_map(Value::as_str).map(|value| format!("`{value}`")).collect::<Vec<_>>().join(", ")
        }
        _ if refused_as("not a size") => "size".into(),
        _ if refused_as("not a duration") => "duration".into(),
        (_, Some("integer")) if field.get("maximum").is_some() => {
            format!("{} to {}", field["minimum"], field["maximum"])
        }
        (_, Some("array")) => format!("up to {} of: {}", field["maxItems"], kind(&field["items"])),
        (_, Some("object")) if field.get("additionalProperties").is_some() => "map".into(),
        (_, kind) => kind.unwrap_or_default().into(),
    }
}
