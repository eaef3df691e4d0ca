//! The API server's structural checks, for the keywords that Gleaner's schemas use.

use serde_json::{Map, Value};

use super::FieldError;

/// Drops null fields, as the server does before it applies defaults.
pub fn prune_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(prune_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(prune_nulls),
        _ => {}
    }
}

pub fn check(schema: &Value, value: &Value, field: &str, problems: &mut Vec<FieldError>) {
    let mut report = |message: String| problems.push(FieldError::new(field, message));
    let (fits, wanted) = match schema["type"].as_str() {
        Some("object") => (value.is_object(), "a mapping"),
        Some("array") => (value.is_array(), "a list"),
        Some("string") => (value.is_string(), "a string, in quotes if need be"),
        Some("integer") => (value.is_i64(), "a whole number"),
        Some("boolean") => (value.is_boolean(), "true or false"),
        _ => (value.is_string() || value.is_i64(), "a whole number or a string"),
    };
    if !fits {
        return report(format!("must be {wanted}, not {value}"));
    }
    if let Some(allowed) = schema["enum"].as_array().filter(|allowed| !allowed.contains(value)) {
        let allowed: Vec<&str> = allowed.iter().filter_map(Value::as_str).collect();
        report(format!("{value} is not supported: use one of {}", allowed.join(", ")));
    }
    let (size, low, high, unit) = match value {
        Value::String(text) => (text.chars().count() as i64, "minLength", "maxLength", " characters"),
        Value::Array(items) => (items.len() as i64, "minItems", "maxItems", " items"),
        Value::Object(fields) => (fields.len() as i64, "minProperties", "maxProperties", " keys"),
        _ => (value.as_i64().unwrap_or(0), "minimum", "maximum", ""),
    };
    if let Some(low) = schema[low].as_i64().filter(|low| size < *low) {
        report(format!("must be at least {low}{unit}, not {size}"));
    }
    if let Some(high) = schema[high].as_i64().filter(|high| size > *high) {
        return report(format!("must be at most {high}{unit}, not {size}"));
    }
    match value {
        Value::Array(items) => check_items(schema, items, field, problems),
        Value::Object(fields) => check_fields(schema, fields, field, problems),
        _ => {}
    }
}

fn check_items(schema: &Value, items: &[Value], field: &str, problems: &mut Vec<FieldError>) {
    let key = schema["x-kubernetes-list-map-keys"][0].as_str();
    for (index, item) in items.iter().enumerate() {
        let field = format!("{field}[{index}]");
        check(&schema["items"], item, &field, problems);
        if let Some(key) = key
            && !item[key].is_null()
            && items[..index].iter().any(|earlier| earlier[key] == item[key])
        {
            problems.push(FieldError::new(&field, format!("{key} {} is used twice: rename one", item[key])));
        }
    }
}

fn check_fields(schema: &Value, fields: &Map<String, Value>, field: &str, problems: &mut Vec<FieldError>) {
    let child = |name: &str| if field.is_empty() { name.to_string() } else { format!("{field}.{name}") };
    for name in schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str) {
        if !fields.contains_key(name) {
            let about = schema["properties"][name]["description"].as_str().unwrap_or_default();
            problems.push(FieldError::new(&child(name), format!("is required. {about}").trim_end()));
        }
    }
    for (name, value) in fields {
        match schema["properties"].get(name).or(schema.get("additionalProperties")) {
            Some(Value::Bool(true)) => {}
            Some(inner) => check(inner, value, &child(name), problems),
            None => problems.push(FieldError::new(&child(name), unknown(schema, name))),
        }
    }
}

fn unknown(schema: &Value, name: &str) -> String {
    let known: Vec<&str> =
        schema["properties"].as_object().into_iter().flat_map(Map::keys).map(String::as_str).collect();
    let distance = |other: &str| strsim::damerau_levenshtein(&name.to_lowercase(), &other.to_lowercase());
    match known.iter().min_by_key(|other| distance(other)).filter(|other| distance(other) <= 2) {
        Some(close) => format!("unknown field: did you mean {close}?"),
        None => format!("unknown field: the fields here are {}", known.join(", ")),
    }
}
