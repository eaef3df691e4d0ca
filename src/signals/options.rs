//! The controller's `--prometheus-*` flags.

use std::path::PathBuf;

use reqwest::Url;
use reqwest::header::{HeaderName, HeaderValue};

/// Where Prometheus is, and how to authenticate to it.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Prometheus")]
pub struct PrometheusOptions {
    /// Where to read disk load, with any path prefix [default: use the agents' own reports]
    #[arg(long = "prometheus-url", value_name = "URL", value_parser = parse_url)]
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
    #[arg(long = "prometheus-header", value_name = "NAME: VALUE", value_parser = parse_header, requires = "url")]
    pub headers: Vec<(HeaderName, HeaderValue)>,
}

#[derive(Debug, thiserror::Error)]
enum FlagError {
    #[error("write a whole URL, such as http://prometheus.monitoring:9090")]
    Url,
    #[error("write a header as NAME: VALUE, on one line")]
    Header,
}

fn parse_url(text: &str) -> Result<Url, FlagError> {
    match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err(FlagError::Url),
    }
}

fn parse_header(text: &str) -> Result<(HeaderName, HeaderValue), FlagError> {
    let (name, value) = text.split_once([':', '=']).ok_or(FlagError::Header)?;
    let name = name.trim().parse().map_err(|_| FlagError::Header)?;
    let value = value.trim().parse().map_err(|_| FlagError::Header)?;
    Ok((name, value))
}
