//! Parses the reply to an instant query, keeping only the labels that the controller needs.

use std::collections::HashMap;

use reqwest::StatusCode;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::error::{QueryError, Unavailable};

/// The labels that may name a series' node, most trusted first. A policy's own `nodeLabel` comes before them.
const DEFAULT_NODE_LABELS: [&str; 2] = ["node", "instance"];

/// One sample of an instant vector.
#[derive(Clone, Debug, PartialEq)]
pub struct Series {
    /// The values of the labels that may name the series' node, most trusted first.
    pub node_labels: Vec<Box<str>>,
    /// The disk that the series is about, if it comes from node_exporter.
    pub device: Option<Box<str>>,
    /// The CacheShard that the series is about, if it comes from an agent.
    pub cache_shard: Option<Box<str>>,
    pub value: f64,
}

/// The result of one query that succeeded.
#[derive(Debug, Default)]
pub struct Answer {
    pub series: Vec<Series>,
    pub warnings: Vec<String>,
}

/// The body of a reply, as Prometheus's HTTP API defines it.
#[derive(Deserialize)]
struct Reply<'a> {
    #[serde(borrow)]
    data: Option<Data<'a>>,
    error: Option<String>,
    #[serde(default)]
    warnings: Vec<String>,
    /// VictoriaMetrics sets this if it could not reach all of its storage.
    #[serde(default, rename = "isPartial")]
    is_partial: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Data<'a> {
    result_type: String,
    #[serde(borrow)]
    result: &'a RawValue,
}

#[derive(Deserialize)]
struct Sample {
    #[serde(rename = "metric")]
    labels: HashMap<String, Box<str>>,
    /// The value is text, since JSON has no NaN or infinity.
    #[serde(rename = "value")]
    time_and_value: (f64, String),
}

/// Reads the series from a reply, or decides whether the query or the server is to blame for its failure.
pub fn parse(status: StatusCode, body: &[u8], node_label: Option<&str>) -> Result<Answer, QueryError> {
    let reply: Reply<'_> = serde_json::from_slice(body).map_err(|_| Unavailable::NotPrometheus(status))?;
    if let Some(message) = reply.error {
        return Err(match status {
            StatusCode::BAD_REQUEST => QueryError::Invalid(message),
            StatusCode::UNPROCESSABLE_ENTITY => QueryError::Unevaluated(message),
            _ => Unavailable::ServerError { status, message }.into(),
        });
    }
    if reply.is_partial {
        return Err(Unavailable::PartialData.into());
    }

    let data = match reply.data {
        Some(data) if status.is_success() => data,
        _ => return Err(Unavailable::NotPrometheus(status).into()),
    };
    if data.result_type != "vector" {
        let kind = data.result_type;
        return Err(QueryError::Invalid(format!("it returns a {kind}: write one that returns a series for each node")));
    }

    let series = parse_vector(data.result, node_label).ok_or(Unavailable::NotPrometheus(status))?;
    Ok(Answer { series, warnings: reply.warnings })
}

/// The samples are parsed one at a time, since a whole fleet's labels would dwarf the controller's other memory.
fn parse_vector(vector: &RawValue, node_label: Option<&str>) -> Option<Vec<Series>> {
    let samples: Vec<&RawValue> = serde_json::from_str(vector.get()).ok()?;
    samples.into_iter().map(|sample| parse_sample(sample, node_label)).collect()
}

fn parse_sample(sample: &RawValue, node_label: Option<&str>) -> Option<Series> {
    let Sample { mut labels, time_and_value: (_time, value) } = serde_json::from_str(sample.get()).ok()?;
    let node_label_names = node_label.into_iter().chain(DEFAULT_NODE_LABELS);
    Some(Series {
        node_labels: node_label_names.filter_map(|name| labels.remove(name)).collect(),
        device: labels.remove("device"),
        cache_shard: labels.remove("cache_shard"),
        value: value.parse().ok()?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thanos_reply_keeps_its_warnings_and_odd_values() {
        let body = br#"{"status":"success","warnings":["store down"],"data":{"resultType":"vector","stats":{"x":1},
            "result":[{"metric":{"instance":"a:9100","host":"h"},"value":[1,"+Inf"]},{"metric":{},"value":[1,"NaN"]}]}}"#;
        let answer = parse(StatusCode::OK, body, Some("host")).unwrap();
        assert_eq!(answer.warnings, ["store down"]);
        assert_eq!(answer.series[0].node_labels, ["h".into(), "a:9100".into()]);
        assert!(answer.series[0].value.is_infinite() && answer.series[1].value.is_nan());
    }

    #[test]
    fn only_the_query_s_own_errors_are_blamed_on_it() {
        let error = br#"{"status":"error","errorType":"422","error":"no"}"#;
        let scalar = br#"{"data":{"resultType":"scalar","result":[1,"1"]}}"#;
        let partial = br#"{"isPartial":true,"data":{"resultType":"vector","result":[]}}"#;
        let error_of = |code, body: &[u8]| parse(StatusCode::from_u16(code).unwrap(), body, None).unwrap_err();
        assert!(matches!(error_of(400, error), QueryError::Invalid(_)));
        assert!(matches!(error_of(200, scalar), QueryError::Invalid(_)));
        assert!(matches!(error_of(422, error), QueryError::Unevaluated(_)));
        for (code, body) in [(503, &error[..]), (400, b"Client sent HTTP to HTTPS"), (200, b"<html>"), (200, partial)] {
            assert!(matches!(error_of(code, body), QueryError::Unavailable(_)));
        }
    }
}
