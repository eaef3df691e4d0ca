//! Matches paths against the globs in a shard's `eviction.pinned`.

use std::path::{Path, PathBuf};

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

/// A shard's compiled pins. Wherever a glob could be read in two ways, it is read in the way that keeps more.
#[derive(Clone, Debug, Default)]
pub struct Pins {
    own: GlobSet,
    /// The pins of the shards that overlap this one.
    others: Vec<(Placement, GlobSet)>,
}

/// The pins of another shard that wants the same directory, or one above or below it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OverlappingPins {
    pub globs: Vec<String>,
    pub placement: Placement,
}

/// Where another shard's directory is. Each variant has the path from the outer directory to the inner one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Placement {
    Above(PathBuf),
    SameOrBelow(PathBuf),
}

impl Pins {
    /// Compiles `globs`. A glob with no `/` matches at any depth, and a glob for a directory matches all that is in it.
    pub fn new(globs: &[String]) -> Result<Self, globset::Error> {
        let mut set = GlobSetBuilder::new();
        for glob in globs {
            let glob = glob.trim_end_matches('/');
            // The glob is first compiled alone, so that an error quotes what the user wrote.
            GlobBuilder::new(glob).build()?;

            let prefix = if glob.contains('/') { "" } else { "**/" };
            let itself = format!("{prefix}{glob}");
            let its_contents = format!("{itself}/**");
            for pattern in [itself, its_contents] {
                set.add(GlobBuilder::new(&pattern).literal_separator(true).build()?);
            }
        }
        Ok(Self { own: set.build()?, others: Vec::new() })
    }

    /// Adds another shard's pins. A glob that is not valid is left out: its own shard reports it.
    pub fn add_overlapping(&mut self, other: &OverlappingPins) {
        for glob in &other.globs {
            if let Ok(pins) = Self::new(std::slice::from_ref(glob)) {
                self.others.push((other.placement.clone(), pins.own));
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.own.is_empty() && self.others.is_empty()
    }

    /// Whether any glob matches `path`, which is relative to the shard's directory.
    pub fn matches(&self, path: &Path) -> bool {
        self.own.is_match(path)
            || self.others.iter().any(|(placement, globs)| match placement {
                Placement::Above(to_here) => globs.is_match(to_here.join(path)),
                Placement::SameOrBelow(to_there) => path.strip_prefix(to_there).is_ok_and(|rest| globs.is_match(rest)),
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_matches_what_its_author_would_expect() {
        for (glob, path, is_pinned) in [
            ("toolchains/**", "toolchains/gcc/bin/cc", true),
            ("toolchains/**", "other/toolchains/cc", false),
            ("toolchains", "other/toolchains/cc", true),
            ("toolchains/", "toolchains/cc", true),
            ("*.{pem,key}", "a/b/ca.pem", true),
            ("keep/*", "keep/a/b", true),
            ("keep/*.bin", "keep/a/b.bin", false),
            ("tool", "toolchains/cc", false),
            ("*.bin", "line\nbreak/a.bin", true),
            ("**", "anything", true),
        ] {
            assert_eq!(Pins::new(&[glob.into()]).unwrap().matches(Path::new(path)), is_pinned, "{glob} {path}");
        }
        assert!(Pins::new(&["[oops".into()]).unwrap_err().to_string().contains("'[oops'"));
    }
}
