//! What defines a source's rows, as a hash. Secrets stay out of it: the hash is published, and rotating a secret must
//! not void a filter.

use reqwest::Url;
use ring::digest::{Context, SHA256};
use tokio_postgres::Config;
use tokio_postgres::config::Host;

const HASH_BYTES: usize = 8;

/// URL parameters that carry a credential, in lower case and without `-` and `_`. A name that may also select rows,
/// such as `key`, is not here: a filter that is voided for nothing costs only a cycle.
const SECRET_NAMES: [&str; 8] = ["auth", "authorization", "expires", "jwt", "keypairid", "pass", "pwd", "sig"];
const SECRET_NAME_ENDINGS: [&str; 9] =
    ["accessid", "accesskey", "accesskeyid", "apikey", "credential", "password", "secret", "signature", "token"];
/// The parameters of a presigned URL of S3 or Cloud Storage.
const SECRET_NAME_STARTS: [&str; 2] = ["xamz", "xgoog"];
/// The times that change whenever an Azure URL is signed again.
const AZURE_SIGNATURE_TIMES: [&str; 4] = ["se", "ske", "skt", "st"];

/// The hash of a listing's URL.
pub fn hash_listing(url: &Url) -> String {
    let mut address = url.clone();
    address.set_query(None);
    address.set_fragment(None);
    // These two fail only for a URL that cannot have credentials.
    if url.password().is_none() {
        // A user with no password is a token.
        address.set_username("").ok();
    }
    address.set_password(None).ok();

    let is_signed_for_azure = url.query_pairs().any(|(name, _)| name == "sig");
    let mut parts = vec!["listing".to_string(), address.into()];
    for (name, value) in url.query_pairs() {
        let is_signature_time = is_signed_for_azure && AZURE_SIGNATURE_TIMES.contains(&name.as_ref());
        if !is_secret_parameter(&name) && !is_signature_time {
            parts.extend([name.into_owned(), value.into_owned()]);
        }
    }
    hash(&parts)
}

/// The hash of a database's address, user and options, and of the queries that are run on it.
pub fn hash_database(config: &Config, queries: &[&str]) -> String {
    let hosts: Vec<String> = config.get_hosts().iter().map(host_text).collect();
    let addresses: Vec<String> = config.get_hostaddrs().iter().map(ToString::to_string).collect();
    let ports: Vec<String> = config.get_ports().iter().map(ToString::to_string).collect();
    let mut parts = vec!["database".to_string(), hosts.join(","), addresses.join(","), ports.join(",")];
    for setting in [config.get_dbname(), config.get_user(), config.get_options()] {
        parts.push(setting.unwrap_or_default().into());
    }
    parts.extend(queries.iter().map(ToString::to_string));
    hash(&parts)
}

fn host_text(host: &Host) -> String {
    match host {
        Host::Tcp(name) => name.clone(),
        Host::Unix(path) => path.display().to_string(),
    }
}

fn is_secret_parameter(name: &str) -> bool {
    let name = name.to_ascii_lowercase().replace(['-', '_'], "");
    SECRET_NAMES.contains(&name.as_str())
        || SECRET_NAME_ENDINGS.iter().any(|ending| name.ends_with(ending))
        || SECRET_NAME_STARTS.iter().any(|start| name.starts_with(start))
}

fn hash(parts: &[String]) -> String {
    let mut context = Context::new(&SHA256);
    for part in parts {
        // The length keeps the end of one part from passing for the start of the next.
        context.update(&(part.len() as u64).to_be_bytes());
        context.update(part.as_bytes());
    }
    hex::encode(&context.finish().as_ref()[..HASH_BYTES])
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn listing(url: &str) -> String {
        hash_listing(&url.parse().unwrap())
    }

    fn database(url: &str, query: &str) -> String {
        hash_database(&url.parse().unwrap(), &[query])
    }

    #[test]
    fn whatever_may_select_other_rows_changes_the_hash() {
        let hashes = [
            listing("https://a/live"),
            listing("https://b/live"),
            listing("https://a:8443/live"),
            listing("https://a/other"),
            listing("https://a/live?key=photos"),
            listing("https://a/live?key=invoices"),
            listing("https://a/live?st=open"),
            listing("https://ann:pw@a/live"),
            database("postgres://ann@a/shop", "TABLE t"),
            database("postgres://ann@a/shop", "TABLE u"),
            database("postgres://bob@a/shop", "TABLE t"),
            database("postgres://ann@b/shop", "TABLE t"),
            database("postgres://ann@a:5433/shop", "TABLE t"),
            database("postgres://ann@a/blog", "TABLE t"),
            database("postgres://ann@a/shop?options=-csearch_path%3Dold", "TABLE t"),
        ];
        assert_eq!(hashes.iter().collect::<BTreeSet<_>>().len(), hashes.len());
    }

    #[test]
    fn a_new_secret_leaves_the_hash_as_it_is() {
        for url in [
            "https://ann:SECRET@a/live",
            "https://SECRET@a/live",
            "https://a/live?access_token=SECRET&api-key=SECRET",
            "https://a/live?X-Amz-Date=SECRET&X-Amz-Signature=SECRET",
            "https://a/live?se=SECRET&sig=SECRET",
        ] {
            assert_eq!(listing(url), listing(&url.replace("SECRET", "rotated")), "{url}");
        }
        for url in ["postgres://ann:SECRET@a/shop", "postgres://ann@a/shop?password=SECRET"] {
            assert_eq!(database(url, "TABLE t"), database("postgres://ann@a/shop", "TABLE t"), "{url}");
        }
    }
}
