//! Generates the CustomResourceDefinitions from the Rust types. `gleaner crds` prints them, and `make crds` saves them.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::manifest::yaml;
use crate::{CacheShard, GcPolicy, conditions};

/// The definitions of GcPolicy and of CacheShard, in that order, as the API server takes them.
pub fn all() -> [Value; 2] {
    [crd::<GcPolicy>(), crd::<CacheShard>()]
}

/// Renders one definition as a YAML document.
pub fn to_yaml(crd: &Value) -> String {
    format!("---\n# Generated from the Rust types by `make crds`.\n{}", yaml::write(crd))
}

/// The OpenAPI schema of a whole object of the resource `K`, as its definition gives it.
pub(crate) fn schema<K: CustomResourceExt>() -> Value {
    schema_in(&mut crd::<K>()).take()
}

fn crd<K: CustomResourceExt>() -> Value {
    let mut crd = json!(K::crd());
    let default_status = json!({"observedGeneration": conditions::unobserved_generation()});
    schema_in(&mut crd)["properties"]["status"]["default"] = default_status;
    normalize(&mut crd);
    crd
}

/// The schema of a definition's only version.
fn schema_in(crd: &mut Value) -> &mut Value {
    &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
}

/// Rewrites what kube generates, at every depth, into the form that the API server stores and that tools accept.
fn normalize(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            // Without `nullable` the server drops a null, so `maxAge:` with no value reads as unset.
            fields.remove("nullable");
            // The server drops nulls and empty lists, and Argo CD would then see a difference for ever.
            fields.retain(|_, field| !field.is_null() && !field.as_array().is_some_and(Vec::is_empty));
            // A description has the line breaks of its doc comment, which mean nothing to a reader.
            if let Some(Value::String(description)) = fields.get_mut("description") {
                *description = description.replace('\n', " ");
            }
            for field in fields.values_mut() {
                normalize(field);
            }
        }
        Value::Array(items) => {
            // An optional enum lists null among its values, which kubectl refuses in a List.
            items.retain(|item| !item.is_null());
            for item in items {
                normalize(item);
            }
        }
        // The API's type for a minimum or maximum is a float, but all of Gleaner's are whole numbers.
        Value::Number(number) if number.is_f64() => *value = json!(number.as_f64().map(|bound| bound as i64)),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `kubectl apply` keeps a copy of the object in an annotation, and an object's annotations may take this much.
    const MAX_ANNOTATION_BYTES: usize = 256 << 10;

    #[test]
    fn each_definition_is_well_within_the_limit_of_client_side_apply() {
        for crd in all() {
            let bytes = crd.to_string().len();
            assert!(bytes < MAX_ANNOTATION_BYTES / 2, "{} takes {bytes} bytes", crd["metadata"]["name"]);
        }
    }
}
