//! Interprets the lines of a listing, in JSON Lines or CSV: which are rows, which are to be ignored, and which is the
//! count that ends the listing.

use std::borrow::Cow;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;

use super::csv::{self, Columns, CsvError, SEPARATORS};
use super::lines::TextError;
use super::trailer::{self, TrailerError};
use crate::retain::router::RowError;
use crate::retain::source::time::{self, InvalidTime};

const BYTE_ORDER_MARK: char = '\u{feff}';

/// What is wrong with one line of a listing.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum LineError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error(transparent)]
    Csv(#[from] CsvError),
    #[error(transparent)]
    Row(#[from] RowError),
    #[error(transparent)]
    Trailer(#[from] TrailerError),
    #[error(transparent)]
    Time(#[from] InvalidTime),
    #[error("it is neither JSON Lines nor CSV with a node and a key")]
    UnknownFormat,
    #[error("{message}")]
    InvalidJson { message: String },
    #[error("it is not a JSON object")]
    NotAnObject,
    #[error(r#"it is neither {{"node": ..., "key": ...}} nor {{"count": ...}}"#)]
    UnknownObject,
    #[error("the count is {declared}, and {found} keys came before it")]
    WrongCount { declared: u64, found: u64 },
    #[error("there is more after the count: a listing has one, on its last line")]
    AfterCount,
}

impl From<serde_json::Error> for LineError {
    fn from(error: serde_json::Error) -> Self {
        // Each line is parsed by itself, so serde's line number is always 1 and would mislead.
        Self::InvalidJson { message: error.to_string().replace("at line 1 column", "at column") }
    }
}

/// One line of JSON Lines. A row has `node` and `key`. The last line has `count`. Either may have `snapshot`.
/// The struct's name appears in serde's error messages.
#[derive(Deserialize)]
struct Object<'a> {
    #[serde(borrow)]
    node: Option<Text<'a>>,
    #[serde(borrow)]
    key: Option<Text<'a>>,
    count: Option<u64>,
    #[serde(alias = "Snapshot", alias = "snapshot_time", alias = "snapshotTime", alias = "snapshot_at")]
    #[serde(alias = "exported_at", alias = "exportedAt")]
    snapshot: Option<Value>,
}

/// This wrapper avoids a copy. Serde borrows a `Cow` only if it is a field's whole type, and not inside an `Option`.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

#[derive(Clone, Copy)]
enum Format {
    JsonLines,
    Csv(Columns),
}

impl Format {
    fn detect(first_line: &str) -> Result<Self, LineError> {
        if starts_like_json_object(first_line) {
            return Ok(Self::JsonLines);
        }
        Columns::detect(first_line).map(Self::Csv).ok_or(LineError::UnknownFormat)
    }
}

/// Takes the lines of one listing, in turn.
#[derive(Default)]
pub struct LineParser {
    /// The first line that is not ignored decides this.
    format: Option<Format>,
    row_count: u64,
    /// Whether the line with the count has come.
    has_ended: bool,
    /// The oldest time at which the listing has said that it was exported.
    snapshot: Option<Timestamp>,
}

impl LineParser {
    /// Calls `on_row` with the node and the key, if the line is a row.
    pub fn parse_line(
        &mut self,
        line: &str,
        on_row: impl FnOnce(&str, &str) -> Result<(), RowError>,
    ) -> Result<(), LineError> {
        let Some(line) = self.content_of(line) else {
            let comment = line.trim_start_matches(BYTE_ORDER_MARK);
            trailer::check_no_next_page(comment)?;
            self.note_snapshot(trailer::snapshot_in_comment(comment)?);
            return Ok(());
        };
        if self.has_ended {
            return Err(LineError::AfterCount);
        }
        let is_first_line = self.format.is_none();
        let format = match self.format {
            Some(format) => format,
            None => *self.format.insert(Format::detect(line)?),
        };
        match format {
            Format::JsonLines => self.parse_json_line(line, on_row),
            Format::Csv(columns) if is_first_line && columns.has_header => Ok(()),
            Format::Csv(columns) => self.parse_csv_line(line, columns, on_row),
        }
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub fn row_count(&self) -> u64 {
        self.row_count
    }

    pub fn snapshot(&self) -> Option<Timestamp> {
        self.snapshot
    }

    /// What the last line should look like in this listing's format, for an error message.
    pub fn example_of_last_line(&self) -> &'static str {
        match self.format {
            Some(Format::Csv(_)) => "count,N",
            Some(Format::JsonLines) | None => r#"{"count": N}"#,
        }
    }

    /// The line without any byte-order mark, or `None` if the line is to be ignored.
    fn content_of<'a>(&self, line: &'a str) -> Option<&'a str> {
        // Unless the node is in the first column, a row may start with any character. It must not be taken for a
        // comment, or be trimmed.
        let node_is_not_first = matches!(self.format, Some(Format::Csv(columns)) if columns.node_index > 0);
        let may_start_with_data = node_is_not_first && !self.has_ended;
        let line = if may_start_with_data { line } else { line.trim_start_matches(BYTE_ORDER_MARK) };

        let is_blank = line.trim_start_matches(' ').trim_start_matches(SEPARATORS).trim_ascii().is_empty();
        let is_comment = !may_start_with_data && line.starts_with('#');
        // A spreadsheet may start with a line such as `sep=;`. The next line shows the separator anyway.
        let is_separator_hint = self.format.is_none() && line.starts_with("sep=");
        if is_blank || is_comment || is_separator_hint { None } else { Some(line) }
    }

    fn parse_json_line(
        &mut self,
        line: &str,
        on_row: impl FnOnce(&str, &str) -> Result<(), RowError>,
    ) -> Result<(), LineError> {
        let parsed: Object<'_> = serde_json::from_str(line)?;
        // Serde would also fill the struct from an array.
        if !starts_like_json_object(line) {
            return Err(LineError::NotAnObject);
        }
        match parsed {
            Object { node: Some(node), key: Some(key), snapshot, .. } => {
                if let Some(snapshot) = snapshot {
                    self.note_snapshot(Some(time::parse(&trailer::text_of(&snapshot))?));
                }
                on_row(&node.0, &key.0)?;
                self.row_count += 1;
                Ok(())
            }
            Object { node: None, key: None, count: Some(count), .. } => {
                self.note_snapshot(trailer::snapshot_in_object(&serde_json::from_str(line)?, count)?);
                self.end_listing(count)
            }
            _ => Err(LineError::UnknownObject),
        }
    }

    fn parse_csv_line(
        &mut self,
        line: &str,
        columns: Columns,
        on_row: impl FnOnce(&str, &str) -> Result<(), RowError>,
    ) -> Result<(), LineError> {
        let fields = csv::split_fields(line, columns.separator)?;
        if let Some(last_line) = columns.count_line(&fields) {
            self.note_snapshot(trailer::snapshot_in_fields(&last_line.other_fields)?);
            return self.end_listing(last_line.count);
        }
        columns.check_field_count(fields.len())?;
        // A column called `snapshot` may also hold names or numbers.
        if let Some(index) = columns.snapshot_index
            && time::has_date_or_time(&fields[index])
        {
            self.note_snapshot(Some(time::parse(&fields[index])?));
        }
        on_row(&fields[columns.node_index], &fields[columns.key_index])?;
        self.row_count += 1;
        Ok(())
    }

    fn note_snapshot(&mut self, snapshot: Option<Timestamp>) {
        self.snapshot = self.snapshot.into_iter().chain(snapshot).min();
    }

    fn end_listing(&mut self, declared_count: u64) -> Result<(), LineError> {
        self.has_ended = true;
        if declared_count != self.row_count {
            return Err(LineError::WrongCount { declared: declared_count, found: self.row_count });
        }
        Ok(())
    }
}

fn starts_like_json_object(line: &str) -> bool {
    line.trim_start().starts_with('{')
}
