//! The API server's checks on an object's `metadata`. No CRD spells these out, so they are repeated here.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::{Value, json};

use super::FieldError;

/// A DNS subdomain: an object's name, or the part of a label's key before the `/`.
const SUBDOMAIN_PATTERN: &str = "[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*";
/// A label's value, or the part of its key after any `/`.
const LABEL_WORD_PATTERN: &str = "[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?";

static OBJECT_NAME: LazyLock<Regex> = LazyLock::new(|| anchored(SUBDOMAIN_PATTERN));
static LABEL_KEY: LazyLock<Regex> = LazyLock::new(|| anchored(&format!("({SUBDOMAIN_PATTERN}/)?{LABEL_WORD_PATTERN}")));
static LABEL_VALUE: LazyLock<Regex> = LazyLock::new(|| anchored(&format!("({LABEL_WORD_PATTERN})?")));

const NAME_FIX: &str = "use lower-case letters, digits, '-' and '.', and start and end with a letter or digit";
const LABEL_FIX: &str = "use at most 63 letters, digits, '-', '_' and '.', and start and end with a letter or digit";

/// These fields may hold anything. They appear in what `kubectl get -o yaml` prints, and are not the author's to get
/// wrong.
const UNCHECKED_FIELDS: [&str; 12] = [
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
];

fn anchored(pattern: &str) -> Regex {
    Regex::new(&format!("^{pattern}$")).expect("a valid constant")
}

/// The schema of `metadata`: which fields it may have, and their types.
pub fn schema() -> Value {
    let string_map = json!({"type": "object", "additionalProperties": {"type": "string"}});
    let mut schema = json!({
        "type": "object",
        "required": ["name"],
        "properties": {"name": {"type": "string", "maxLength": 253}, "labels": string_map, "annotations": string_map},
    });
    for name in UNCHECKED_FIELDS {
        schema["properties"][name] = true.into();
    }
    schema
}

/// Checks the spelling of the name, the labels and the annotations' keys, and adds what is wrong to `errors`.
/// A value of the wrong type is passed over, because the check against [`schema`] reports it.
pub fn check(metadata: &Value, errors: &mut Vec<FieldError>) {
    if metadata["name"].as_str().is_some_and(|name| !OBJECT_NAME.is_match(name)) {
        errors.push(FieldError::new("metadata.name", NAME_FIX));
    }

    if let Some(labels) = metadata["labels"].as_object() {
        for (key, value) in labels {
            let has_bad_value = value.as_str().is_some_and(|value| !LABEL_VALUE.is_match(value));
            if has_bad_value || !LABEL_KEY.is_match(key) {
                errors.push(FieldError::new(&format!("metadata.labels.{key}"), LABEL_FIX));
            }
        }
    }

    if let Some(annotations) = metadata["annotations"].as_object() {
        for key in annotations.keys() {
            // An annotation's key follows the rule for a label's key, but in any case.
            if !LABEL_KEY.is_match(&key.to_lowercase()) {
                errors.push(FieldError::new(&format!("metadata.annotations.{key}"), LABEL_FIX));
            }
        }
    }
}
