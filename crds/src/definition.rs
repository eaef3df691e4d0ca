//! The CustomResourceDefinitions, generated from the types.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::manifest::yaml;
use crate::{CacheShard, GcPolicy};

/// Both definitions, as the API server takes them.
pub fn all() -> [Value; 2] {
    [GcPolicy::crd(), CacheShard::crd()].map(|crd| {
        let mut crd = json!(crd);
        let schema = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        schema["properties"]["status"]["default"] = json!({"observedGeneration": crate::conditions::unobserved()});
        tidy(&mut crd);
        crd
    })
}

/// One definition as a YAML document.
pub fn to_yaml(crd: &Value) -> String {
    format!("---\n# Generated from the Rust types by `make crds`.\n{}", yaml::write(crd))
}

fn tidy(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            // Without `nullable` the server drops a null, so `maxAge:` with no value reads as unset.
            fields.remove("nullable");
            // The server drops empty lists, and Argo CD would then see a difference for ever.
            fields.retain(|_, field| !field.is_null() && field.as_array().is_none_or(|list| !list.is_empty()));
            if let Some(Value::String(text)) = fields.get_mut("description") {
                *text = text.replace('\n', " ");
            }
            fields.values_mut().for_each(tidy);
        }
        Value::Array(items) => {
            // An optional enum lists null among its values, which kubectl refuses in a List.
            items.retain(|item| !item.is_null());
            items.iter_mut().for_each(tidy);
        }
        // The API's type for a bound is a float, but ours are all whole.
        Value::Number(number) if number.is_f64() => *value = json!(number.as_f64().map(|bound| bound as i64)),
        _ => {}
    }
}
