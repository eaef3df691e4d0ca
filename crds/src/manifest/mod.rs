//! Reads manifests from files, and checks them without a cluster.
//!
//! The checks are the API server's own: the generated schema, its defaults and its CEL rules. So `gleaner validate`,
//! and the agent's commands that run outside a cluster, accept the same objects as `kubectl apply` does.

mod metadata;
mod schema;
pub mod secret;
pub mod yaml;

use std::fmt;
use std::path::Path;
use std::sync::LazyLock;

use kube::CustomResourceExt;
use kube::core::cel;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::conditions::escape_control_chars;
use crate::{CacheShard, GcPolicy, definition};

const API_VERSION: &str = "gleaner.dev/v1alpha1";

static POLICY_VALIDATOR: LazyLock<Validator> = LazyLock::new(Validator::new::<GcPolicy>);
static SHARD_VALIDATOR: LazyLock<Validator> = LazyLock::new(Validator::new::<CacheShard>);

/// One thing that is wrong with one field.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct FieldError {
    /// The field's path, such as `spec.shards[0].name`. It is empty if the error is about the whole object.
    pub field: String,
    pub message: String,
}

impl FieldError {
    /// Makes an error that is safe to print. Both parts may quote the manifest, so control characters are escaped.
    pub fn new(field: &str, message: impl AsRef<str>) -> Self {
        Self { field: escape_control_chars(field), message: escape_control_chars(message.as_ref()) }
    }
}

impl fmt::Display for FieldError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.field.is_empty() {
            out.write_str(&self.message)
        } else {
            write!(out, "{}: {}", self.field, self.message)
        }
    }
}

/// One object of a manifest, after it has been checked.
#[derive(Debug)]
pub struct Document {
    /// The object as `Kind/name`, for messages.
    pub title: String,
    pub content: Content,
}

/// What an object of a manifest turned out to be.
#[derive(Debug)]
pub enum Content {
    /// A valid GcPolicy, with its defaults filled in.
    Policy(Box<GcPolicy>),
    /// A valid CacheShard, with its defaults filled in.
    Shard(Box<CacheShard>),
    /// An object that is not Gleaner's, such as a Namespace in the same file.
    Foreign,
    /// An object that the API server would refuse.
    Invalid(Vec<FieldError>),
}

/// Reads and checks every object in the file at `path`, or on standard input if `path` is `-`.
pub fn read(path: &Path) -> Result<Vec<Document>, yaml::ReadError> {
    parse(&yaml::read_text(path, yaml::MAX_BYTES)?)
}

/// Checks every object in `text`. An invalid object is not an error here: it becomes [`Content::Invalid`].
pub fn parse(text: &str) -> Result<Vec<Document>, yaml::ReadError> {
    let objects = yaml::parse_documents(text)?.into_iter().flat_map(objects_in);
    Ok(objects.map(|object| Document { title: title(&object), content: check_object(object) }).collect())
}

/// The items of a List, which is what `kubectl get -o yaml` prints. Any other document is one object.
fn objects_in(mut document: Value) -> Vec<Value> {
    match document.get_mut("items") {
        Some(Value::Array(items)) => std::mem::take(items),
        _ => vec![document],
    }
}

fn title(object: &Value) -> String {
    let kind = object["kind"].as_str().unwrap_or("?");
    let name = object["metadata"]["name"].as_str().unwrap_or("?");
    escape_control_chars(&format!("{kind}/{name}"))
}

/// Checks one object as the API server would on its creation, and fills in its defaults.
pub fn check_object(object: Value) -> Content {
    let invalid = |field: &str, message: &str| Content::Invalid(vec![FieldError::new(field, message)]);
    let not_an_object = || invalid("", "not a Kubernetes object: it needs an apiVersion and a kind");
    let Some(version) = object["apiVersion"].as_str() else { return not_an_object() };
    let Some(kind) = object["kind"].as_str() else { return not_an_object() };

    match (kind, version) {
        ("GcPolicy", API_VERSION) => POLICY_VALIDATOR.admit(object).map_or_else(Content::Invalid, Content::Policy),
        ("CacheShard", API_VERSION) => SHARD_VALIDATOR.admit(object).map_or_else(Content::Invalid, Content::Shard),
        ("GcPolicy" | "CacheShard", _) => invalid("apiVersion", &format!("must be {API_VERSION}")),
        _ if version.starts_with("gleaner.dev") => invalid("kind", "must be GcPolicy or CacheShard"),
        _ => Content::Foreign,
    }
}

/// Checks objects of one kind.
struct Validator {
    schema: Value,
    cel_rules: cel::CompiledSchema,
}

impl Validator {
    fn new<K: CustomResourceExt>() -> Self {
        // A CRD's schema leaves out the fields that every object has, because the API server knows them.
        let mut schema = definition::schema::<K>();
        let fields = &mut schema["properties"];
        fields["apiVersion"] = json!({"type": "string"});
        fields["kind"] = json!({"type": "string"});
        fields["metadata"] = metadata::schema();
        // `kubectl apply` ignores a status, so any is allowed.
        fields["status"] = true.into();
        schema["required"] = json!(["metadata", "spec"]);

        let cel_rules = cel::compile_schema(&schema);
        Self { schema, cel_rules }
    }

    /// Checks `object`, and deserializes it without its status.
    fn admit<K: DeserializeOwned>(&self, mut object: Value) -> Result<K, Vec<FieldError>> {
        object["status"] = Value::Null;
        schema::prune_nulls(&mut object);

        let mut errors = Vec::new();
        schema::check(&self.schema, &object, "", &mut errors);
        metadata::check(&object["metadata"], &mut errors);

        // The API server too runs no CEL rule over an object of the wrong shape.
        if errors.is_empty()
            && let Err(violations) = cel::Validator::new().validate_compiled(&self.cel_rules, &object, None)
        {
            errors
                .extend(violations.iter().map(|violation| FieldError::new(&violation.field_path, &violation.message)));
        }
        if !errors.is_empty() {
            return Err(errors);
        }

        serde_json::from_value(object).map_err(|error| vec![FieldError::new("", error.to_string())])
    }
}
