//! The lines of a listing, in JSON Lines or CSV. Only a last line with the count shows that it is whole.
//!
//! CSV libraries make the best of a stray quote or space. Here a misread key would cost a file, so all that is doubtful is refused.

use std::borrow::Cow;

use jiff::Timestamp;
use serde::Deserialize;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

#[derive(Deserialize)]
struct Object<'a> {
    #[serde(borrow)]
    node: Option<Text<'a>>,
    #[serde(borrow)]
    key: Option<Text<'a>>,
    count: Option<u64>,
    snapshot: Option<Timestamp>,
}

/// Serde borrows a `Cow` only where it is a field's whole type.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

#[derive(Clone, Copy)]
enum Format {
    Json,
    Csv { separator: char, columns: usize, node: usize, key: usize },
}

#[derive(Default)]
pub struct Parser {
    format: Option<Format>,
    rows: u64,
    /// Set by the last line, with the snapshot's time if it gives one.
    end: Option<Option<Timestamp>>,
}

impl Parser {
    pub fn line(&mut self, line: &str, mut row: impl FnMut(&str, &str) -> Result<(), String>) -> Result<(), String> {
        // Where the key comes first, it may itself start with a '#' or a space.
        let starts_plainly = !matches!(self.format, Some(Format::Csv { node: 1.., .. })) || self.end.is_some();
        let line = if starts_plainly { line.trim_start_matches('\u{feff}') } else { line };
        let is_blank = line.trim_start_matches(' ').trim_start_matches(SEPARATORS).trim_ascii().is_empty();
        // A spreadsheet may start with `sep=;`, which the next line shows anyway.
        if is_blank || (starts_plainly && line.starts_with('#')) || (self.format.is_none() && line.starts_with("sep="))
        {
            return Ok(());
        }
        if self.end.is_some() {
            return Err("there is more after the count: a listing has one, on its last line".into());
        }
        let format = match self.format {
            Some(format) => format,
            None => {
                let (format, is_header) = detect(line)?;
                self.format = Some(format);
                if is_header {
                    return Ok(());
                }
                format
            }
        };
        match format {
            Format::Json => match serde_json::from_str(line).map_err(|error| json_fault(&error))? {
                _ if !line.trim_start().starts_with('{') => return Err("it is not a JSON object".into()),
                Object { node: Some(node), key: Some(key), .. } => row(&node.0, &key.0)?,
                Object { node: None, key: None, count: Some(count), snapshot } => return self.close(count, snapshot),
                _ => return Err(r#"it is neither {"node": ..., "key": ...} nor {"count": ...}"#.into()),
            },
            Format::Csv { separator, columns, node, key } => {
                let fields = split(line, separator)?;
                // A spreadsheet pads the last line to the width of the others.
                let count_in = |(word, number): (usize, usize)| {
                    fields.get(number).filter(|_| fields.get(word).is_some_and(|word| word == "count"))?.parse().ok()
                };
                let is_padded = fields.iter().skip(2).all(|field| field.is_empty());
                if let Some(count) = count_in((node, key)).or(count_in((0, 1)).filter(|_| is_padded)) {
                    return self.close(count, None);
                }
                if fields.len() != columns {
                    return Err(format!(
                        "it has {} fields and should have {columns}: put a key that holds {separator:?} in quotes",
                        fields.len()
                    ));
                }
                row(&fields[node], &fields[key])?;
            }
        }
        self.rows += 1;
        Ok(())
    }

    fn close(&mut self, count: u64, snapshot: Option<Timestamp>) -> Result<(), String> {
        self.end = Some(snapshot);
        if count == self.rows {
            Ok(())
        } else {
            Err(format!("the count is {count}, and {} keys came before it", self.rows))
        }
    }

    /// The time of the snapshot, if the listing gave it.
    pub fn finish(self) -> Result<Option<Timestamp>, String> {
        let last_line = if matches!(self.format, Some(Format::Csv { .. })) { "count,N" } else { r#"{"count": N}"# };
        self.end.ok_or_else(|| {
            format!("the listing ends without its count, so it may be cut short: its last line must be {last_line}")
        })
    }
}

fn json_fault(error: &serde_json::Error) -> String {
    error.to_string().replace("at line 1 column", "at column")
}

/// The format that a first line shows, and whether the line is a header.
fn detect(line: &str) -> Result<(Format, bool), String> {
    if line.trim_start().starts_with('{') {
        return Ok((Format::Json, false));
    }
    // Neither a node's name nor a column's has one in it, so the first is the separator.
    let separator = line
        .chars()
        .find(|c| SEPARATORS.contains(c))
        .ok_or("it is neither JSON Lines nor CSV with a node and a key")?;
    let names: Vec<String> = line.split(separator).map(|name| name.trim().trim_matches('"').to_lowercase()).collect();
    let column = |wanted: &str| {
        Some(names.iter().position(|name| name == wanted))
            .filter(|_| names.iter().filter(|name| *name == wanted).count() == 1)
            .flatten()
    };
    Ok(match column("node").zip(column("key")) {
        Some((node, key)) => (Format::Csv { separator, columns: names.len(), node, key }, true),
        None => (Format::Csv { separator, columns: 2, node: 0, key: 1 }, false),
    })
}

/// The fields of one line, by RFC 4180.
fn split(mut line: &str, separator: char) -> Result<Vec<Cow<'_, str>>, String> {
    let mut fields = Vec::with_capacity(2);
    loop {
        let rest = match line.strip_prefix('"') {
            Some(quoted) => {
                let mut end = 0;
                loop {
                    end += quoted[end..]
                        .find('"')
                        .ok_or("a quote is not closed: use JSON Lines for keys with line breaks")?;
                    if !quoted[end + 1..].starts_with('"') {
                        break;
                    }
                    end += 2;
                }
                let text = &quoted[..end];
                fields.push(if text.contains('"') { text.replace("\"\"", "\"").into() } else { text.into() });
                &quoted[end + 1..]
            }
            None => {
                let (text, rest) = line.split_at(line.find(separator).unwrap_or(line.len()));
                if text.contains('"') || text.trim() != text {
                    return Err("a field has a quote in it or a space around it: if that is part of the key, put the field in quotes".into());
                }
                if separator == '\t' && text.contains('\\') {
                    return Err(
                        "a backslash may or may not be an escape here: export it as CSV, or put the field in quotes"
                            .into(),
                    );
                }
                fields.push(text.into());
                rest
            }
        };
        if rest.is_empty() {
            return Ok(fields);
        }
        line = rest.strip_prefix(separator).ok_or("there is text after a closing quote")?;
    }
}

#[cfg(test)]
mod tests {
    use super::super::lines::Lines;
    use super::*;

    const KEYS: [&str; 6] = ["plain", "a,b;c|d\te", "say \"é\"", " padded ", "#1", "日本/😀"];

    fn read(bytes: &[u8], piece: usize) -> Result<Vec<String>, String> {
        let (mut parser, mut keys) = (Parser::default(), Vec::new());
        let mut lines = Lines::default();
        for chunk in bytes.chunks(piece).map(Some).chain([None]) {
            let mut keep = |node: &str, key: &str| {
                (node == "n").then(|| keys.push(key.to_string())).ok_or_else(|| format!("node {node:?}"))
            };
            let fed = lines.feed(chunk, |line| parser.line(line, &mut keep));
            fed.map_err(|why| format!("line {}: {why}", lines.number()))?;
        }
        parser.finish().map(|_| keys)
    }

    fn listings() -> Vec<Vec<String>> {
        let lines = |head: &str, row: &dyn Fn(&str) -> String, end: &str| {
            head.lines().map(String::from).chain(KEYS.map(row)).chain([end.into()]).collect()
        };
        let quoted = |key: &str| format!("\"{}\"", key.replace('"', "\"\""));
        let mut all: Vec<Vec<String>> = vec![lines(
            "# live keys\n\n",
            &|key| serde_json::json!({"node": "n", "key": key, "size": 1}).to_string(),
            r#"{"count": 6}"#,
        )];
        for s in SEPARATORS {
            all.push(lines("", &|key| format!("n{s}{}", quoted(key)), &format!("count{s}6")));
            all.push(lines(
                &format!("sep={s}\nKey{s}size{s}\"node\""),
                &|key| format!("{}{s}1{s}n", if key == "#1" { key.into() } else { quoted(key) }),
                &format!("count{s}6{s}"),
            ));
        }
        all
    }

    #[test]
    fn every_key_is_read_right_whatever_the_encoding_separator_and_line_ends() {
        for (lines, end) in listings().iter().flat_map(|lines| ["\n", "\r\n", "\r"].map(|end| (lines, end))) {
            for (mark, last) in [("", ""), ("\u{feff}", end)] {
                let text = format!("{mark}{}{last}", lines.join(end));
                let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
                for (bytes, piece) in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
                    .iter()
                    .flat_map(|bytes| [1, 7, 9999].map(|piece| (bytes, piece)))
                {
                    assert_eq!(
                        read(bytes, piece).as_deref().map(|keys| keys.join("/")),
                        Ok(KEYS.join("/")),
                        "{text:?}"
                    );
                }
            }
        }
    }

    #[test]
    fn the_count_may_stand_in_the_columns_of_node_and_key_and_empty_rows_are_blank() {
        assert_eq!(read(b"key,size,node\na,1,n\n,,\n1,0,count\n,,\n", 9).unwrap(), ["a"]);
    }

    #[test]
    fn a_listing_that_is_cut_anywhere_or_lacks_a_line_is_refused() {
        for lines in listings() {
            let whole = lines.join("\n");
            let whole = whole.trim_end_matches(SEPARATORS).as_bytes();
            (0..whole.len()).for_each(|length| assert!(read(&whole[..length], 5).is_err(), "{length} of {lines:?}"));
            let gapped = [&lines[..lines.len() - 3], &lines[lines.len() - 2..]].concat().join("\n");
            assert!(read(gapped.as_bytes(), 5).unwrap_err().contains("the count is 6, and 5 keys came"));
        }
    }

    #[test]
    fn what_is_doubtful_stops_the_listing_with_its_line_and_cause() {
        let long = [b"n,a\nn,".as_slice(), &[b'x'; 70_000]].concat();
        for (text, expected) in [
            (b"n,a\r\nn,caf\xe9\r\ncount,2".as_slice(), "line 2: it is not UTF-8"),
            (b"n,a\nn, b\ncount,2", "line 2: a field has a quote in it or a space around it"),
            (b"n,a\n\nn,b,c\ncount,2", "line 3: it has 3 fields and should have 2"),
            (b"n,\"a\nb\"\ncount,1", "line 1: a quote is not closed"),
            (b"n,\"a\"b\ncount,1", "line 1: there is text after a closing quote"),
            (b"n,a\ncount,1\nn,b\ncount,1", "line 3: there is more after the count"),
            (b"{\"node\":\"n\",\"key\":7}", "line 1: invalid type: integer `7`"),
            (b"{\"node\":\"n\",\"key\":null}", "line 1: it is neither"),
            (b"{\"node\":\"n\",\"key\":\"a\",\"key\":\"b\"}", "line 1: duplicate field `key`"),
            (b"{\"node\":\"n\",\"key\":\"a\"}{\"node\":\"n\",\"key\":\"b\"}", "line 1: trailing characters at column"),
            (b"n\ta\\\\b\ncount\t1", "line 1: a backslash may or may not be an escape"),
            (b"<html>Sign in</html>", "line 1: it is neither JSON Lines nor CSV"),
            (b"\x1f\x8b\x08\x00", "it is compressed"),
            (b"\xff\xfe\0\0n\0\0\0", "UTF-32"),
            (&long, "line 2: it is longer than the limit"),
            (b"", "ends without its count"),
        ] {
            let message = read(text, 4096).unwrap_err();
            assert!(message.contains(expected), "{message}");
        }
        assert_eq!(
            [b"{\"count\":0}".as_slice(), b"count,0", b"node,key\ncount,0\n"].map(|text| read(text, 9)),
            [Ok(vec![]), Ok(vec![]), Ok(vec![])]
        );
    }
}
