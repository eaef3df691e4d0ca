//! Files that hold tokens.

use std::path::Path;

use super::yaml;

const MAX_BYTES: u64 = 64 << 10;
const MOST: usize = 32;

/// The tokens in a file, one on each line. There are several while one is being replaced, the newest first.
pub fn tokens(path: &Path) -> Result<Vec<String>, String> {
    let problem = |what: &dyn std::fmt::Display| format!("{} {what}", path.display());
    let text = yaml::read_text(path, MAX_BYTES).map_err(|error| problem(&error))?;
    let lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with("# "));
    let check = |(number, line): (usize, &str)| match line.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(line.to_owned()),
        false => Err(problem(&format_args!("has more than a token on line {number}: use ASCII with no spaces"))),
    };
    match lines.map(check).collect::<Result<Vec<String>, String>>()? {
        tokens if tokens.is_empty() => {
            Err(problem(&"holds no token: put one in it, such as from `openssl rand -hex 32`"))
        }
        tokens if tokens.len() > MOST => Err(problem(&format_args!("holds more than the limit of {MOST} tokens"))),
        tokens => Ok(tokens),
    }
}
