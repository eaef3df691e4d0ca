//! Reads what a listing says about itself, beside its count and in comments.
//!
//! Whatever is not understood beside the count is refused, because it may say that the listing is old, or only a part.

use jiff::Timestamp;
use serde_json::{Map, Value};

use crate::retain::source::paging::{PagingHint, PartialListing};
use crate::retain::source::quote;
use crate::retain::source::time::{self, InvalidTime};

/// What a query may put into the other columns of the count's row, where it has to put something.
const CSV_FILLERS: [&str; 4] = ["", "0", "NULL", "\\N"];
/// How a comment starts if it says when the listing was made.
const STARTS_OF_EXPORT_COMMENTS: [&str; 6] = ["as of", "created", "dumped", "exported", "generated", "snapshot"];

/// Why the line with the count cannot be trusted.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TrailerError {
    #[error(r#"the field {0:?} beside the count is not known: remove it, or name it "snapshot" if it is the time"#)]
    UnknownField(String),
    #[error("only the time of the snapshot may stand beside the count, and {0}")]
    NotATime(InvalidTime),
    #[error(transparent)]
    Partial(#[from] PartialListing),
}

/// Checks the fields of a last line in JSON, and returns the time of the snapshot if there is one.
pub fn snapshot_in_object(fields: &Map<String, Value>, row_count: u64) -> Result<Option<Timestamp>, TrailerError> {
    let mut snapshot = None;
    for (name, value) in fields {
        let text = text_of(value);
        if name == "snapshot" {
            snapshot = Some(time::parse(&text).map_err(TrailerError::NotATime)?);
        } else if name != "count" {
            let hint = PagingHint::from_name(name).ok_or_else(|| TrailerError::UnknownField(quote(name)))?;
            if !hint.fits_whole_listing(&text, row_count) {
                return Err(PartialListing::shown_by(name).into());
            }
        }
    }
    Ok(snapshot)
}

/// A string without its quotes, or any other value as JSON.
pub fn text_of(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

/// Checks the other fields of a last line in CSV, and returns the oldest time among them.
pub fn snapshot_in_fields(fields: &[&str]) -> Result<Option<Timestamp>, TrailerError> {
    let mut times = Vec::new();
    for field in fields.iter().filter(|field| !CSV_FILLERS.contains(field)) {
        times.push(time::parse(field).map_err(TrailerError::NotATime)?);
    }
    Ok(times.into_iter().min())
}

/// Fails for a comment such as `# next: /live?page=2`.
pub fn check_no_next_page(comment: &str) -> Result<(), TrailerError> {
    let Some((name, value)) = comment.trim_start_matches(['#', ' ']).split_once([':', '=']) else { return Ok(()) };
    let name = name.trim();
    match PagingHint::from_name(name) {
        Some(hint @ PagingHint::SignOfMore) if !hint.fits_whole_listing(value, 0) => {
            Err(PartialListing::shown_by(name).into())
        }
        _ => Ok(()),
    }
}

/// The time in a comment such as `# exported at 2026-01-01T00:00:00Z`. Other comments give `None`.
pub fn snapshot_in_comment(comment: &str) -> Result<Option<Timestamp>, InvalidTime> {
    let text = comment.trim_start_matches(['#', ' ']).trim_end_matches([',', ';', '\t', '|']);
    let lower_case = text.to_ascii_lowercase();
    let is_about_export = STARTS_OF_EXPORT_COMMENTS.iter().any(|start| lower_case.starts_with(start));
    if !is_about_export || !time::has_date_or_time(text) {
        return Ok(None);
    }
    let mut endings = text.match_indices([' ', ':', '=']).map(|(index, _)| &text[index + 1..]);
    match endings.find_map(|ending| time::parse(ending).ok()) {
        Some(snapshot) => Ok(Some(snapshot)),
        None => time::parse(text).map(Some),
    }
}
