//! The API server's checks on an object's `metadata`, which no CRD spells out.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::{Value, json};

use super::FieldError;

const SUBDOMAIN: &str = "[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*";
const WORD: &str = "[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?";

pub fn schema() -> Value {
    let strings = json!({"type": "object", "additionalProperties": {"type": "string"}});
    let mut schema = json!({
        "type": "object",
        "required": ["name"],
        "properties": {"name": {"type": "string", "maxLength": 253}, "labels": strings, "annotations": strings},
    });
    // These appear in what `kubectl get -o yaml` prints, and are not the author's to get wrong.
    for name in [
        "namespace",
        "generateName",
        "uid",
        "resourceVersion",
        "generation",
        "creationTimestamp",
        "deletionTimestamp",
        "deletionGracePeriodSeconds",
        "ownerReferences",
        "finalizers",
        "managedFields",
        "selfLink",
    ] {
        schema["properties"][name] = true.into();
    }
    schema
}

pub fn check(metadata: &Value, problems: &mut Vec<FieldError>) {
    static GRAMMAR: LazyLock<[Regex; 3]> = LazyLock::new(|| {
        [SUBDOMAIN.into(), format!("({SUBDOMAIN}/)?{WORD}"), format!("({WORD})?")]
            .map(|pattern: String| Regex::new(&format!("^{pattern}$")).expect("a valid constant"))
    });
    let [name, key, label_value] = &*GRAMMAR;
    if metadata["name"].as_str().is_some_and(|text| !name.is_match(text)) {
        let fix = "use lower-case letters, digits, '-' and '.', and start and end with a letter or digit";
        problems.push(FieldError::new("metadata.name", fix));
    }
    let fix = "use at most 63 letters, digits, '-', '_' and '.', and start and end with a letter or digit";
    for map in ["labels", "annotations"] {
        for (text, value) in metadata[map].as_object().into_iter().flatten() {
            let bad_value = map == "labels" && value.as_str().is_some_and(|value| !label_value.is_match(value));
            if bad_value || !key.is_match(&if map == "labels" { text.clone() } else { text.to_lowercase() }) {
                problems.push(FieldError::new(&format!("metadata.{map}.{text}"), fix));
            }
        }
    }
}
