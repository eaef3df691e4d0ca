//! Checks that the headers of a response do not call it a part of something larger.

use reqwest::header::{CONTENT_RANGE, HeaderMap, LINK};
use serde_json::{Map, Value};

use crate::retain::source::paging::{PagingHint, PartialListing};

/// Fails if any header says that there is more than the `row_count` rows that came.
pub fn check_whole(headers: &HeaderMap, row_count: u64) -> Result<(), PartialListing> {
    for (name, value) in headers {
        let value = String::from_utf8_lossy(value.as_bytes());
        let is_whole = match *name {
            LINK => !links_to_other_page(&value),
            CONTENT_RANGE => is_whole_range(&value),
            _ if name.as_str().ends_with("pagination") => {
                let fields: Map<String, Value> = serde_json::from_str(&value).unwrap_or_default();
                fields.iter().all(|(name, value)| fits(name, value.to_string().trim_matches('"'), row_count))
            }
            _ => fits(name.as_str(), &value, row_count),
        };
        if !is_whole {
            return Err(PartialListing::shown_by(name.as_str()));
        }
    }
    Ok(())
}

fn fits(name: &str, value: &str, row_count: u64) -> bool {
    PagingHint::from_name(name).is_none_or(|hint| hint.fits_whole_listing(value, row_count))
}

fn links_to_other_page(header: &str) -> bool {
    let header = header.to_ascii_lowercase();
    let mut first_page = None;
    let mut last_page = None;
    for link in header.split('<') {
        let (target, parameters) = link.split_once('>').unwrap_or(("", link));
        let relations = parameters.split(';').filter_map(|parameter| parameter.trim().strip_prefix("rel"));
        for relation in relations.flat_map(|value| value.split(|character: char| !character.is_ascii_alphabetic())) {
            match relation {
                "next" | "prev" | "previous" => return true,
                "first" => first_page = Some(target),
                "last" => last_page = Some(target),
                _ => {}
            }
        }
    }
    last_page.is_some() && last_page != first_page
}

/// Whether a range such as `items 0-799/800` is all that there is. One with no total may not be.
fn is_whole_range(header: &str) -> bool {
    let range = header.trim().trim_start_matches(|character: char| character.is_ascii_alphabetic());
    let Some((span, total)) = range.trim_start_matches([' ', '=']).split_once('/') else { return false };
    match total.parse::<u64>() {
        Ok(0) => true,
        Ok(total) => span == format!("0-{}", total - 1),
        Err(_) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_whole(name: &'static str, value: &str) -> bool {
        check_whole(&HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]), 800).is_ok()
    }

    #[test]
    fn a_header_that_tells_of_more_rows_is_refused() {
        for (name, value) in [
            ("link", r#"</live?page=2>; rel="next""#),
            ("link", r#"</a>; rel=self, </b;c,d>; title="x"; REL = "last Next""#),
            ("link", "</live?page=1>;rel=prev"),
            ("link", "</1>; rel=first, </9>; rel=last"),
            ("link", "/live?page=2; rel=next"),
            ("content-range", "items 0-799/1000"),
            ("content-range", "items 200-999/1000"),
            ("content-range", "0-799/*"),
            ("x-total-count", "1000"),
            ("x-wp-totalpages", "2"),
            ("x-pagination-current-page", "2"),
            ("x-next-page", "2"),
            ("x-ms-continuation", "abc"),
            ("x-has-more", "true"),
            ("opc-next-page", "abc"),
            ("x-result-truncated", "true"),
            ("x-pagination", r#"{"TotalCount":800,"HasNext":true}"#),
        ] {
            assert!(!is_whole(name, value), "{name}: {value}");
        }
    }

    #[test]
    fn the_only_page_is_whole() {
        for (name, value) in [
            ("link", "</next>; rel=describedby"),
            ("link", "</1>; rel=first, </1>; rel=last"),
            ("content-range", "items 0-799/800"),
            ("x-total-count", "800"),
            ("x-total-pages", "1"),
            ("x-next-page", ""),
            ("x-pagination", r#"{"TotalCount":800,"PageSize":1000,"CurrentPage":1,"HasNext":false}"#),
            ("x-total-time", "5000"),
            ("x-nextjs-cache", "MISS"),
        ] {
            assert!(is_whole(name, value), "{name}: {value}");
        }
    }
}
