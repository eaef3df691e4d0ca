//! One instant query, against Prometheus or anything that speaks its API.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use gleaner_crds::manifest::yaml;
use gleaner_daemon::process::describe;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Certificate, StatusCode, Url};
use serde::Deserialize;
use serde_json::value::RawValue;

/// Enough for 5,000 nodes with 20 disks each.
const MAX_REPLY_BYTES: usize = 32 << 20;
const MAX_SECRET_BYTES: u64 = 64 << 10;

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Prometheus")]
pub struct PrometheusOptions {
    /// Where to read disk load, with any path prefix [default: use the agents' own reports]
    #[arg(long = "prometheus-url", value_name = "URL", value_parser = url)]
    pub url: Option<Url>,
    /// File with a bearer token, read again for every query
    #[arg(long = "prometheus-bearer-token-file", value_name = "FILE", requires = "url", conflicts_with = "username")]
    pub bearer_token_file: Option<PathBuf>,
    /// User for basic authentication
    #[arg(long = "prometheus-username", value_name = "USER", requires_all = ["url", "password_file"])]
    pub username: Option<String>,
    /// File with that user's password, read again for every query
    #[arg(long = "prometheus-password-file", value_name = "FILE", requires = "username")]
    pub password_file: Option<PathBuf>,
    /// PEM file with further certificate authorities to trust
    #[arg(long = "prometheus-ca-file", value_name = "FILE", requires = "url")]
    pub ca_file: Option<PathBuf>,
    /// Extra header, such as "X-Scope-OrgID: team"; may be repeated
    #[arg(long = "prometheus-header", value_name = "NAME: VALUE", value_parser = header, requires = "url")]
    pub headers: Vec<(HeaderName, HeaderValue)>,
}

fn url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| "write a whole URL, such as http://prometheus.monitoring:9090".into())
}

fn header(text: &str) -> Result<(HeaderName, HeaderValue), String> {
    let parsed =
        text.split_once([':', '=']).and_then(|(name, value)| name.trim().parse().ok().zip(value.trim().parse().ok()));
    parsed.ok_or_else(|| "write a header as NAME: VALUE, on one line".into())
}

/// One sample of an instant vector.
#[derive(Clone, Debug, PartialEq)]
pub struct Series {
    /// The values of the labels that may name a node, most trusted first.
    pub node_hints: Vec<Box<str>>,
    pub device: Option<Box<str>>,
    pub cache_shard: Option<Box<str>>,
    pub value: f64,
}

#[derive(Debug, Default)]
pub struct Answer {
    pub series: Vec<Series>,
    pub warnings: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    /// The query can never work.
    #[error("{0}")]
    Invalid(String),
    /// The server could not evaluate it, for a fault in the query or one of its own.
    #[error("{0}")]
    Unevaluated(String),
    #[error("{0}")]
    Unavailable(String),
}

#[derive(Clone)]
pub struct Prometheus {
    client: prometheus_http_query::Client,
    options: PrometheusOptions,
}

impl Prometheus {
    pub fn new(options: &PrometheusOptions) -> anyhow::Result<Option<Self>> {
        let Some(mut url) = options.url.clone() else { return Ok(None) };
        // The client library would double a trailing slash.
        url.set_path(url.clone().path().trim_end_matches('/'));
        let authorities = options.ca_file.as_deref().map(authorities).transpose()?.unwrap_or_default();
        let headers: HeaderMap = options.headers.iter().cloned().collect();
        let http = gleaner_daemon::http::client(authorities).default_headers(headers).build()?;
        let prometheus =
            Self { client: prometheus_http_query::Client::from(http, url.as_str())?, options: options.clone() };
        prometheus.authorization().map_err(anyhow::Error::msg)?;
        Ok(Some(prometheus))
    }

    fn authorization(&self) -> Result<Option<HeaderValue>, String> {
        let secret = |path: &PathBuf| match yaml::read_text(path, MAX_SECRET_BYTES) {
            Ok(text) => Ok(text.trim_end_matches(['\r', '\n']).to_string()),
            Err(error) => Err(format!("{} {error}", path.display())),
        };
        let text = match (&self.options.bearer_token_file, &self.options.username, &self.options.password_file) {
            (Some(file), ..) => format!("Bearer {}", secret(file)?.trim()),
            (_, Some(user), Some(file)) => {
                format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{}", secret(file)?)))
            }
            _ => return Ok(None),
        };
        let mut value = HeaderValue::try_from(text).map_err(|_| "the bearer token file must hold one line")?;
        value.set_sensitive(true);
        Ok(Some(value))
    }

    pub async fn query(&self, promql: &str, node_label: Option<&str>, limit: Duration) -> Result<Answer, QueryError> {
        let late = |_| QueryError::Unavailable(format!("no answer within {}s", limit.as_secs()));
        let (status, body) =
            tokio::time::timeout(limit, self.post(promql)).await.map_err(late)?.map_err(QueryError::Unavailable)?;
        parse(status, &body, node_label)
    }

    async fn post(&self, promql: &str) -> Result<(StatusCode, Vec<u8>), String> {
        // Thanos and VictoriaMetrics would otherwise answer with whatever part of the data they can reach.
        let mut request = self.client.query(promql).query("partial_response", false).query("deny_partial_response", 1);
        if let Some(value) = self.authorization()? {
            request = request.header(AUTHORIZATION, value);
        }
        // The library's typed results drop warnings and fail on some servers' replies.
        let mut response = request.post_raw().await.map_err(|error| describe(&error))?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(|error| describe(&error))? {
            if body.len() + chunk.len() > MAX_REPLY_BYTES {
                return Err(format!("the reply is over {} MiB: aggregate the query by node", MAX_REPLY_BYTES >> 20));
            }
            body.extend_from_slice(&chunk);
        }
        Ok((response.status(), body))
    }
}

fn authorities(path: &Path) -> anyhow::Result<Vec<Certificate>> {
    let context = || format!("--prometheus-ca-file {}", path.display());
    let pem = yaml::read_text(path, yaml::MAX_BYTES).with_context(context)?;
    let found = Certificate::from_pem_bundle(pem.as_bytes()).with_context(context)?;
    if found.is_empty() {
        bail!("{} holds no certificate: give a PEM file", context());
    }
    Ok(found)
}

#[derive(Deserialize)]
struct Reply<'a> {
    #[serde(borrow)]
    data: Option<Data<'a>>,
    error: Option<String>,
    #[serde(default)]
    warnings: Vec<String>,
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
    metric: HashMap<String, Box<str>>,
    value: (f64, String),
}

fn parse(status: StatusCode, body: &[u8], node_label: Option<&str>) -> Result<Answer, QueryError> {
    let foreign =
        || QueryError::Unavailable(format!("HTTP {status} with no Prometheus reply: check the URL and credentials"));
    let reply: Reply<'_> = serde_json::from_slice(body).map_err(|_| foreign())?;
    let data = match (reply.error, reply.data) {
        (Some(error), _) if status == StatusCode::BAD_REQUEST => return Err(QueryError::Invalid(error)),
        (Some(error), _) if status == StatusCode::UNPROCESSABLE_ENTITY => return Err(QueryError::Unevaluated(error)),
        (Some(error), _) => return Err(QueryError::Unavailable(format!("HTTP {status}: {error}"))),
        _ if reply.is_partial => return Err(QueryError::Unavailable("the server has only part of the data".into())),
        (None, data) => data.filter(|_| status.is_success()).ok_or_else(foreign)?,
    };
    if data.result_type != "vector" {
        let kind = data.result_type;
        return Err(QueryError::Invalid(format!("it returns a {kind}: write one that returns a series for each node")));
    }
    // One sample at a time, since a whole fleet's labels would dwarf the controller's other memory.
    let samples: Vec<&RawValue> = serde_json::from_str(data.result.get()).map_err(|_| foreign())?;
    let series = samples.into_iter().map(|raw| {
        let Sample { mut metric, value } = serde_json::from_str(raw.get()).ok()?;
        Some(Series {
            node_hints: node_label
                .into_iter()
                .chain(["node", "instance"])
                .filter_map(|label| metric.remove(label))
                .collect(),
            device: metric.remove("device"),
            cache_shard: metric.remove("cache_shard"),
            value: value.1.parse().ok()?,
        })
    });
    Ok(Answer { series: series.collect::<Option<_>>().ok_or_else(foreign)?, warnings: reply.warnings })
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
        assert_eq!(answer.series[0].node_hints, ["h".into(), "a:9100".into()]);
        assert!(answer.series[0].value.is_infinite() && answer.series[1].value.is_nan());
    }

    #[test]
    fn only_the_query_s_own_faults_are_blamed_on_it() {
        let error = br#"{"status":"error","errorType":"422","error":"no"}"#;
        let scalar = br#"{"data":{"resultType":"scalar","result":[1,"1"]}}"#;
        let partial = br#"{"isPartial":true,"data":{"resultType":"vector","result":[]}}"#;
        let parse = |code, body: &[u8]| parse(StatusCode::from_u16(code).unwrap(), body, None).unwrap_err();
        assert!(matches!(parse(400, error), QueryError::Invalid(_)));
        assert!(matches!(parse(200, scalar), QueryError::Invalid(_)));
        assert!(matches!(parse(422, error), QueryError::Unevaluated(_)));
        for (code, body) in [(503, &error[..]), (400, b"Client sent HTTP to HTTPS"), (200, b"<html>"), (200, partial)] {
            assert!(matches!(parse(code, body), QueryError::Unavailable(_)));
        }
    }
}
