//! The API server's checks of an object against an OpenAPI schema: types, enums, bounds, and missing or unknown fields.
//!
//! Only the keywords that Gleaner's schemas use are covered. The CEL rules are run afterwards, by the parent module.

use serde_json::{Map, Value};

use super::FieldError;

/// An unknown field is taken for a misspelling of a known one that is at most this many edits away.
const MAX_TYPO_DISTANCE: usize = 2;

/// Drops null fields at every depth, as the server does before it applies defaults.
pub fn prune_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            for field in fields.values_mut() {
                prune_nulls(field);
            }
        }
        Value::Array(items) => {
            for item in items {
                prune_nulls(item);
            }
        }
        _ => {}
    }
}

/// Checks `value` and all that is inside it against `schema`, and adds what is wrong to `errors`.
/// `path` says where the value is in its object, and is empty for the object itself.
pub fn check(schema: &Value, value: &Value, path: &str, errors: &mut Vec<FieldError>) {
    let mut report = |message: String| errors.push(FieldError::new(path, message));

    if let Some(expected) = unmet_type(schema, value) {
        report(format!("must be {expected}, not {value}"));
        return;
    }

    if let Some(allowed) = schema["enum"].as_array()
        && !allowed.contains(value)
    {
        let allowed: Vec<&str> = allowed.iter().filter_map(Value::as_str).collect();
        report(format!("{value} is not supported: use one of {}", allowed.join(", ")));
    }

    let Measure { amount, unit, min_keyword, max_keyword } = Measure::of(value);
    if let Some(min) = schema[min_keyword].as_i64()
        && amount < min
    {
        report(format!("must be at least {min}{unit}, not {amount}"));
    }
    if let Some(max) = schema[max_keyword].as_i64()
        && amount > max
    {
        report(format!("must be at most {max}{unit}, not {amount}"));
        // The contents of an oversized list or map are not checked, which bounds the work.
        return;
    }

    match value {
        Value::Array(items) => check_items(schema, items, path, errors),
        Value::Object(fields) => check_fields(schema, fields, path, errors),
        _ => {}
    }
}

/// If `value` is not of the schema's type, describes that type for a message.
fn unmet_type(schema: &Value, value: &Value) -> Option<&'static str> {
    let (has_type, description) = match schema["type"].as_str() {
        Some("object") => (value.is_object(), "a mapping"),
        Some("array") => (value.is_array(), "a list"),
        Some("string") => (value.is_string(), "a string, in quotes if need be"),
        Some("integer") => (value.is_i64(), "a whole number"),
        Some("boolean") => (value.is_boolean(), "true or false"),
        // Only a size has no `type`: it is `x-kubernetes-int-or-string`.
        _ => (value.is_string() || value.is_i64(), "a whole number or a string"),
    };
    if has_type { None } else { Some(description) }
}

/// The quantity that a schema can bound in a value, such as a string's length, and the keywords for those bounds.
struct Measure {
    amount: i64,
    /// What follows the number in a message, with its leading space.
    unit: &'static str,
    min_keyword: &'static str,
    max_keyword: &'static str,
}

impl Measure {
    fn of(value: &Value) -> Self {
        match value {
            Value::String(text) => Self {
                amount: text.chars().count() as i64,
                unit: " characters",
                min_keyword: "minLength",
                max_keyword: "maxLength",
            },
            Value::Array(items) => {
                Self { amount: items.len() as i64, unit: " items", min_keyword: "minItems", max_keyword: "maxItems" }
            }
            Value::Object(fields) => Self {
                amount: fields.len() as i64,
                unit: " keys",
                min_keyword: "minProperties",
                max_keyword: "maxProperties",
            },
            _ => Self { amount: value.as_i64().unwrap_or(0), unit: "", min_keyword: "minimum", max_keyword: "maximum" },
        }
    }
}

/// Checks each item of a list. In a list that is keyed by a field, such as `name`, no two items may share a key.
fn check_items(schema: &Value, items: &[Value], path: &str, errors: &mut Vec<FieldError>) {
    let key_field = schema["x-kubernetes-list-map-keys"][0].as_str();
    for (index, item) in items.iter().enumerate() {
        let item_path = format!("{path}[{index}]");
        check(&schema["items"], item, &item_path, errors);

        let Some(key_field) = key_field else { continue };
        let key = &item[key_field];
        let is_duplicate = !key.is_null() && items[..index].iter().any(|earlier| earlier[key_field] == *key);
        if is_duplicate {
            errors.push(FieldError::new(&item_path, format!("{key_field} {key} is used twice: rename one")));
        }
    }
}

/// Checks that a mapping has every required field and no unknown one, and checks each field's value.
fn check_fields(schema: &Value, fields: &Map<String, Value>, path: &str, errors: &mut Vec<FieldError>) {
    let path_of = |name: &str| if path.is_empty() { name.to_string() } else { format!("{path}.{name}") };

    let required_names = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
    for name in required_names {
        if !fields.contains_key(name) {
            let description = schema["properties"][name]["description"].as_str().unwrap_or_default();
            errors.push(FieldError::new(&path_of(name), format!("is required. {description}").trim_end()));
        }
    }

    for (name, value) in fields {
        match schema["properties"].get(name).or(schema.get("additionalProperties")) {
            // The schema `true` allows any value.
            Some(Value::Bool(true)) => {}
            Some(field_schema) => check(field_schema, value, &path_of(name), errors),
            None => errors.push(FieldError::new(&path_of(name), unknown_field_message(schema, name))),
        }
    }
}

/// Suggests the field of `schema` that `name` is probably a misspelling of, or else lists them all.
fn unknown_field_message(schema: &Value, name: &str) -> String {
    let known_names: Vec<&str> =
        schema["properties"].as_object().into_iter().flat_map(Map::keys).map(String::as_str).collect();
    let distance_to = |known: &str| strsim::damerau_levenshtein(&name.to_lowercase(), &known.to_lowercase());
    match known_names.iter().min_by_key(|known| distance_to(known)) {
        Some(closest) if distance_to(closest) <= MAX_TYPO_DISTANCE => format!("unknown field: did you mean {closest}?"),
        _ => format!("unknown field: the fields here are {}", known_names.join(", ")),
    }
}
