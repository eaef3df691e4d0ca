//! The CSV form of a listing: which columns it has, and how a line splits into fields.
//!
//! CSV libraries make the best of a stray quote or space. Here a misread key would cost a file, so whatever could be
//! read in two ways is refused.

use std::borrow::Cow;

use crate::retain::source::time;

/// The characters that may separate fields.
pub const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

/// Why a line cannot be read as CSV.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CsvError {
    #[error("it has {found} fields and should have {expected}: put a key that holds {separator:?} in quotes")]
    FieldCount { found: usize, expected: usize, separator: char },
    #[error("a quote is not closed: use JSON Lines for keys with line breaks")]
    UnclosedQuote,
    #[error("there is text after a closing quote")]
    TextAfterQuote,
    #[error("a field has a quote in it or a space around it: if that is part of the key, put the field in quotes")]
    StrayQuoteOrSpace,
    #[error("a backslash may or may not be an escape here: export it as CSV, or put the field in quotes")]
    AmbiguousBackslash,
}

/// The shape of a CSV listing, as its first line shows it.
#[derive(Clone, Copy)]
pub struct Columns {
    pub separator: char,
    pub count: usize,
    pub node_index: usize,
    pub key_index: usize,
    /// The column in which each row says when the listing was made.
    pub snapshot_index: Option<usize>,
    /// Whether the first line names the columns. If not, it is a row like the others.
    pub has_header: bool,
}

/// The last line of a CSV listing.
pub struct CountLine<'a> {
    pub count: u64,
    /// The fields besides the word `count` and the number.
    pub other_fields: Vec<&'a str>,
}

impl Columns {
    /// Returns `None` if the line has no separator.
    pub fn detect(first_line: &str) -> Option<Self> {
        // Neither a node's name nor a column's name contains any of the separators, so the first one found is in use.
        let separator = first_line.chars().find(|character| SEPARATORS.contains(character))?;
        let names: Vec<String> =
            first_line.split(separator).map(|name| name.trim().trim_matches('"').to_lowercase()).collect();
        match (unique_position(&names, "node"), unique_position(&names, "key")) {
            (Some(node_index), Some(key_index)) => {
                let snapshot_index = names.iter().position(|name| time::names_snapshot(name));
                Some(Self { separator, count: names.len(), node_index, key_index, snapshot_index, has_header: true })
            }
            _ => {
                Some(Self { separator, count: 2, node_index: 0, key_index: 1, snapshot_index: None, has_header: false })
            }
        }
    }

    /// Returns `None` unless `fields` are the listing's last line.
    ///
    /// The word `count` and the number may be in the columns of the node and the key, or in the first two columns.
    pub fn count_line<'a>(&self, fields: &'a [Cow<'_, str>]) -> Option<CountLine<'a>> {
        if let Some(line) = parse_count_line(fields, self.node_index, self.key_index) {
            return Some(line);
        }
        // A row may have the key `count` in its first column, and then has a node too. A spreadsheet pads the last
        // line with empty fields, to the width of the others.
        let is_padding_or_time = |field: &&str| field.is_empty() || time::parse(field).is_ok();
        parse_count_line(fields, 0, 1).filter(|line| line.other_fields.iter().all(is_padding_or_time))
    }

    pub fn check_field_count(&self, found: usize) -> Result<(), CsvError> {
        if found != self.count {
            return Err(CsvError::FieldCount { found, expected: self.count, separator: self.separator });
        }
        Ok(())
    }
}

/// The index of `wanted`, if it is among `names` exactly once.
fn unique_position(names: &[String], wanted: &str) -> Option<usize> {
    let first = names.iter().position(|name| name == wanted)?;
    let is_repeated = names[first + 1..].iter().any(|name| name == wanted);
    if is_repeated { None } else { Some(first) }
}

fn parse_count_line<'a>(fields: &'a [Cow<'_, str>], word_index: usize, number_index: usize) -> Option<CountLine<'a>> {
    if fields.get(word_index)? != "count" {
        return None;
    }
    let count = fields.get(number_index)?.parse().ok()?;
    let others = fields.iter().enumerate().filter(|(index, _)| ![word_index, number_index].contains(index));
    Some(CountLine { count, other_fields: others.map(|(_, field)| field.as_ref()).collect() })
}

/// Splits a line into its fields, by the rules of RFC 4180.
pub fn split_fields(line: &str, separator: char) -> Result<Vec<Cow<'_, str>>, CsvError> {
    let mut fields = Vec::with_capacity(2);
    let mut rest = line;
    loop {
        let field = if rest.starts_with('"') {
            take_quoted_field(&mut rest)?
        } else {
            Cow::Borrowed(take_bare_field(&mut rest, separator)?)
        };
        fields.push(field);
        if rest.is_empty() {
            return Ok(fields);
        }
        rest = rest.strip_prefix(separator).ok_or(CsvError::TextAfterQuote)?;
    }
}

/// Takes a field off the start of `rest`, which starts with a quote. Within the field, two quotes mean one.
fn take_quoted_field<'a>(rest: &mut &'a str) -> Result<Cow<'a, str>, CsvError> {
    let after_opening = &rest[1..];
    let mut closing = 0;
    loop {
        closing += after_opening[closing..].find('"').ok_or(CsvError::UnclosedQuote)?;
        let is_doubled = after_opening[closing + 1..].starts_with('"');
        if !is_doubled {
            break;
        }
        closing += 2;
    }

    *rest = &after_opening[closing + 1..];
    let text = &after_opening[..closing];
    if text.contains('"') { Ok(Cow::Owned(text.replace("\"\"", "\""))) } else { Ok(Cow::Borrowed(text)) }
}

/// Takes a field with no quotes off the start of `rest`, up to the next separator.
fn take_bare_field<'a>(rest: &mut &'a str, separator: char) -> Result<&'a str, CsvError> {
    let (text, after) = rest.split_at(rest.find(separator).unwrap_or(rest.len()));
    if text.contains('"') || text.trim() != text {
        return Err(CsvError::StrayQuoteOrSpace);
    }
    // Some programs that write tab-separated text escape with backslashes, and others do not.
    if separator == '\t' && text.contains('\\') {
        return Err(CsvError::AmbiguousBackslash);
    }
    *rest = after;
    Ok(text)
}
