//! What `gleaner-agent restore --only` selects.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use gleaner_crds::shard::Pins;

/// The `--only` patterns. With none, everything is selected.
pub struct Selection(Vec<Pattern>);

struct Pattern {
    /// The pattern as the user wrote it.
    text: String,
    /// Matches `./` followed by a path, which lets a pattern with no `/` be tied to the top of the shard.
    glob: Option<Pins>,
    /// The pattern read as a plain path, for a name that has a character such as `[` in it.
    literal: PathBuf,
    has_matched: bool,
}

impl Selection {
    /// An absolute pattern must start with one of `shard_paths`.
    pub fn new(patterns: &[String], shard_paths: &[PathBuf]) -> anyhow::Result<Self> {
        let parse = |text: &String| Pattern::parse(text, shard_paths).with_context(|| format!("--only {text:?}"));
        patterns.iter().map(parse).collect::<anyhow::Result<_>>().map(Self)
    }

    /// Whether `path`, which is relative to the shard, is selected.
    pub fn selects(&mut self, path: &Path) -> bool {
        let from_top = Path::new(".").join(path);
        let mut is_selected = self.0.is_empty();
        for pattern in &mut self.0 {
            if path.starts_with(&pattern.literal) || pattern.glob.as_ref().is_some_and(|glob| glob.matches(&from_top)) {
                pattern.has_matched = true;
                is_selected = true;
            }
        }
        is_selected
    }

    /// The patterns that have selected nothing so far.
    pub fn unmatched(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter(|pattern| !pattern.has_matched).map(|pattern| pattern.text.as_str())
    }
}

impl Pattern {
    fn parse(text: &str, shard_paths: &[PathBuf]) -> anyhow::Result<Self> {
        let mut relative = Path::new(text);
        if relative.is_absolute() {
            let Some(rest) = shard_paths.iter().find_map(|shard_path| relative.strip_prefix(shard_path).ok()) else {
                bail!("it is not below the shard's path: write it relative to that path");
            };
            relative = rest;
        }
        let relative = relative.to_str().unwrap_or_default();
        let parts: Vec<&str> = relative.split('/').filter(|part| !part.is_empty() && *part != ".").collect();
        if text.is_empty() || parts.contains(&"..") {
            bail!("write it relative to the shard's path, without '..'");
        }

        let plain = parts.join("/");
        let is_tied_to_top = text.trim_end_matches('/').contains('/');
        let glob = if is_tied_to_top { format!("./{plain}") } else { plain.clone() };
        // A pattern that is no valid glob may still be a file's name.
        Ok(Self { text: text.into(), glob: Pins::new(&[glob]).ok(), literal: plain.into(), has_matched: false })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_understood_however_it_is_written() {
        for (pattern, path, is_selected) in [
            ("/mnt/pieces/ab/f", "ab/f", true),
            ("/mnt/pieces/f", "ab/f", false),
            ("/mnt/pieces", "ab/f", true),
            ("./ab/f", "ab/f", true),
            ("./f", "ab/f", false),
            ("ab//f", "ab/f", true),
            ("ab/", "x/ab/f", true),
            ("f", "ab/f", true),
            ("ab/*", "ab/f", true),
            ("ab/*", "x/ab/f", false),
            ("**/f", "x/ab/f", true),
            ("ab/f[1].txt", "ab/f[1].txt", true),
            ("ab/f[1", "ab/f[1", true),
        ] {
            let mut selection = Selection::new(&[pattern.into()], &["/mnt/pieces".into()]).unwrap();
            assert_eq!(selection.selects(Path::new(path)), is_selected, "{pattern} {path}");
            assert_eq!(selection.unmatched().count(), usize::from(!is_selected));
        }
    }

    #[test]
    fn a_pattern_outside_the_shard_is_refused() {
        for pattern in ["/elsewhere/f", "/mnt/pieces2/f", "../f", ""] {
            assert!(Selection::new(&[pattern.into()], &["/mnt/pieces".into()]).is_err(), "{pattern}");
        }
    }
}
