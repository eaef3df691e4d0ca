//! Manifests on disk, checked without a cluster by the API server's own rules:
//! the generated schema, its defaults and its CEL.

mod metadata;
mod schema;
pub mod secret;
pub mod yaml;

use std::fmt;
use std::path::Path;
use std::sync::LazyLock;

use kube::core::cel;
use serde::Serialize;
use serde_json::{Value, json};

use crate::conditions::printable;
use crate::{CacheShard, GcPolicy, definition};

const API_VERSION: &str = "gleaner.dev/v1alpha1";

/// One thing that is wrong with one field.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct FieldError {
    pub field: String,
    pub message: String,
}

impl FieldError {
    pub fn new(field: &str, message: impl AsRef<str>) -> Self {
        Self { field: printable(field), message: printable(message.as_ref()) }
    }
}

impl fmt::Display for FieldError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.field.is_empty() { f.write_str(&self.message) } else { write!(f, "{}: {}", self.field, self.message) }
    }
}

/// One object of a manifest.
#[derive(Debug)]
pub struct Document {
    /// `Kind/name`, for messages.
    pub title: String,
    pub content: Content,
}

#[derive(Debug)]
pub enum Content {
    Policy(Box<GcPolicy>),
    Shard(Box<CacheShard>),
    /// An object that is not Gleaner's, such as a Namespace in the same file.
    Foreign,
    Invalid(Vec<FieldError>),
}

/// Every object in the file at `path`, or on standard input for `-`.
pub fn read(path: &Path) -> Result<Vec<Document>, yaml::ReadError> {
    parse(&yaml::read_text(path, yaml::MAX_BYTES)?)
}

pub fn parse(text: &str) -> Result<Vec<Document>, yaml::ReadError> {
    let objects = yaml::documents(text)?.into_iter().flat_map(|mut document| match document.get_mut("items") {
        // What `kubectl get -o yaml` prints.
        Some(Value::Array(items)) => std::mem::take(items),
        _ => vec![document],
    });
    Ok(objects.map(|object| Document { title: title(&object), content: admit(object) }).collect())
}

fn title(object: &Value) -> String {
    let part = |value: &Value| printable(value.as_str().unwrap_or("?"));
    format!("{}/{}", part(&object["kind"]), part(&object["metadata"]["name"]))
}

/// Checks one object and fills in its defaults.
pub fn admit(object: Value) -> Content {
    let invalid = |field: &str, message: &str| Content::Invalid(vec![FieldError::new(field, message)]);
    let (Some(version), Some(kind)) = (object["apiVersion"].as_str(), object["kind"].as_str()) else {
        return invalid("", "not a Kubernetes object: it needs an apiVersion and a kind");
    };
    let [policy, shard] = &*RULES;
    match (kind, version) {
        ("GcPolicy", API_VERSION) => policy.admit(object).map_or_else(Content::Invalid, Content::Policy),
        ("CacheShard", API_VERSION) => shard.admit(object).map_or_else(Content::Invalid, Content::Shard),
        ("GcPolicy" | "CacheShard", _) => invalid("apiVersion", &format!("must be {API_VERSION}")),
        _ if version.starts_with("gleaner.dev") => invalid("kind", "must be GcPolicy or CacheShard"),
        _ => Content::Foreign,
    }
}

struct Rules {
    schema: Value,
    compiled: cel::CompiledSchema,
}

static RULES: LazyLock<[Rules; 2]> = LazyLock::new(|| {
    definition::all().map(|mut crd| {
        let mut schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take();
        let fields = &mut schema["properties"];
        fields["apiVersion"] = json!({"type": "string"});
        fields["kind"] = json!({"type": "string"});
        fields["metadata"] = metadata::schema();
        // `kubectl apply` ignores a status.
        fields["status"] = true.into();
        schema["required"] = json!(["metadata", "spec"]);
        Rules { compiled: cel::compile_schema(&schema), schema }
    })
});

impl Rules {
    fn admit<K: serde::de::DeserializeOwned>(&self, mut object: Value) -> Result<K, Vec<FieldError>> {
        object["status"] = Value::Null;
        schema::prune_nulls(&mut object);
        let mut problems = Vec::new();
        schema::check(&self.schema, &object, "", &mut problems);
        metadata::check(&object["metadata"], &mut problems);
        // Like the server, run no rule over an object of the wrong shape.
        if problems.is_empty()
            && let Err(errors) = cel::Validator::new().validate_compiled(&self.compiled, &object, None)
        {
            problems.extend(errors.iter().map(|error| FieldError::new(&error.field_path, &error.message)));
        }
        if !problems.is_empty() {
            return Err(problems);
        }
        serde_json::from_value(object).map_err(|error| vec![FieldError::new("", error.to_string())])
    }
}
