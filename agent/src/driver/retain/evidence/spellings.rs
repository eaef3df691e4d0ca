//! Other ways in which a source might have written a file's key.
//!
//! No file is kept because one of these is in the filter, since each lookup adds false positives. But if one spelling
//! is there for many more files than chance explains, the listing uses it, and the sweep stops.

/// One way to write a key differently.
pub struct Spelling {
    /// Completes "the listing has some keys".
    pub description: &'static str,
    /// Takes an item's key and its path.
    pub apply: fn(&str, &str) -> String,
}

const fn spelling(description: &'static str, apply: fn(&str, &str) -> String) -> Spelling {
    Spelling { description, apply }
}

pub const SPELLINGS: &[Spelling] = &[
    spelling("URL-escaped", |key, _| url_escape(key, "/")),
    spelling("URL-escaped, slashes too", |key, _| url_escape(key, "")),
    spelling("URL-escaped", |key, _| url_escape(key, "/!$&'()*+,;=:@")),
    spelling("with '+' for a space", |key, _| url_escape(key, "/ ").replace(' ', "+")),
    spelling("without their URL escapes", |key, _| url_unescape(key)),
    spelling("with './' in front", |key, _| format!("./{key}")),
    spelling("with '/' in front", |key, _| format!("/{key}")),
    spelling("with '/' behind", |key, _| format!("{key}/")),
    spelling("with a doubled '/'", |key, _| key.replacen('/', "//", 1)),
    spelling("with a doubled '/'", |key, _| double_last_slash(key)),
    spelling("with '\\' for '/'", |key, _| key.replace('/', "\\")),
    spelling("with a carriage return behind", |key, _| format!("{key}\r")),
    spelling("with a line feed behind", |key, _| format!("{key}\n")),
    spelling("with a space behind", |key, _| format!("{key} ")),
    spelling("with a space in front", |key, _| format!(" {key}")),
    spelling("without their outer spaces", |key, _| key.trim().into()),
    spelling("in quotes", |key, _| format!("\"{key}\"")),
    spelling("in upper case", |key, _| key.to_uppercase()),
    spelling("in lower case", |key, _| key.to_lowercase()),
    spelling("as whole paths", |_, path| path.into()),
    spelling("as bare file names", |_, path| path.rsplit('/').next().unwrap_or(path).into()),
];

/// Escapes every byte but letters, digits, `-._~` and those in `kept`.
fn url_escape(text: &str, kept: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for byte in text.bytes() {
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) || kept.as_bytes().contains(&byte) {
            escaped.push(char::from(byte));
        } else {
            escaped.push_str(percent_encoding::percent_encode_byte(byte));
        }
    }
    escaped
}

fn url_unescape(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn double_last_slash(key: &str) -> String {
    match key.rsplit_once('/') {
        Some((folder, name)) => format!("{folder}//{name}"),
        None => key.into(),
    }
}
