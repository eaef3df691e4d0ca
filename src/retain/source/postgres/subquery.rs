//! Turns a user's query into text that can stand in parentheses, by cutting off the semicolon that ends it.

/// The query without its last semicolon and what follows that. It may still end in a comment.
pub fn as_subquery(query: &str) -> String {
    // This comes first even if the semicolon is in a comment, because the source's published hash covers the result.
    let query = query.trim_end().trim_end_matches(';');

    let mut end = None;
    let mut rest = query;
    while let Some(first) = rest.chars().next() {
        if let Some(after_comment) = skip_comment(rest) {
            rest = after_comment;
            continue;
        }
        if first == ';' {
            end.get_or_insert(query.len() - rest.len());
        } else if !first.is_whitespace() {
            // A second statement stays, so that PostgreSQL refuses the query and no rows are left out unnoticed.
            end = None;
        }
        rest = skip_token(rest, first);
    }
    query[..end.unwrap_or(query.len())].into()
}

/// What follows the comment that `text` starts with. It is `None` if there is no comment, or one that never ends.
fn skip_comment(text: &str) -> Option<&str> {
    if text.starts_with("--") {
        return Some(text.trim_start_matches(|c| c != '\n' && c != '\r'));
    }
    let mut rest = text.strip_prefix("/*")?;
    let mut depth = 1;
    while depth > 0 {
        if let Some(inside) = rest.strip_prefix("/*") {
            depth += 1;
            rest = inside;
        } else if let Some(outside) = rest.strip_prefix("*/") {
            depth -= 1;
            rest = outside;
        } else {
            rest = &rest[rest.chars().next()?.len_utf8()..];
        }
    }
    Some(rest)
}

/// What follows the string, quoted name, word or other character that `text` starts with.
fn skip_token(text: &str, first: char) -> &str {
    let rest = &text[first.len_utf8()..];
    match first {
        // A doubled quote reads as two strings in a row, which comes to the same.
        '\'' | '"' => rest.split_once(first).map_or("", |(_, after)| after),
        'e' | 'E' if rest.starts_with('\'') => skip_escape_string(&rest[1..]),
        '$' => skip_dollar_string(text).unwrap_or(rest),
        _ if is_word_character(first) => rest.trim_start_matches(|c| is_word_character(c) || c == '$'),
        _ => rest,
    }
}

/// What follows a string in which a backslash escapes the next character. `text` starts after the opening quote.
fn skip_escape_string(text: &str) -> &str {
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        let is_doubled_quote = c == '\'' && chars.as_str().starts_with('\'');
        if c == '\\' || is_doubled_quote {
            chars.next();
        } else if c == '\'' {
            break;
        }
    }
    chars.as_str()
}

/// What follows the string such as `$tag$text$tag$` that `text` starts with, if it starts with one.
fn skip_dollar_string(text: &str) -> Option<&str> {
    let body = text[1..].trim_start_matches(is_word_character).strip_prefix('$')?;
    let delimiter = &text[..text.len() - body.len()];
    Some(body.split_once(delimiter).map_or("", |(_, after)| after))
}

fn is_word_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || !c.is_ascii()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_semicolon_goes_whatever_comments_follow_it() {
        for query in
            ["TABLE t", "SELECT ';', '--', \"it's\", E'\\'''\\'', $a$'$$$a$, a$b$ /* ' */ FROM t", "SELECT 'é\\'"]
        {
            for ending in ["", ";", ";\n", "; -- it's live", ";--a;\n--b\n", "; /* a /* b; */ c */ ;", "; ; -- é"] {
                assert_eq!(as_subquery(&format!("{query}{ending}")), query, "{ending}");
            }
        }
    }

    #[test]
    fn nothing_else_is_cut() {
        for query in [
            "SELECT '; -- text'",
            "SELECT $$; -- text$$",
            "SELECT E'\\'; -- text'",
            "SELECT 1 AS \"; -- name\"",
            "TABLE t -- a; -- b",
            "TABLE t; TABLE u",
            "TABLE t; /* never closed",
        ] {
            assert_eq!(as_subquery(query), query);
        }
    }
}
