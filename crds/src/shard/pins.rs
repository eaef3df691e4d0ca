//! What `eviction.pinned` means.

use std::path::Path;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

/// Compiled pins. Wherever a glob could be read two ways, it is read the way that keeps more.
#[derive(Clone, Debug, Default)]
pub struct Pins(GlobSet);

impl Pins {
    pub fn new(globs: &[String]) -> Result<Self, globset::Error> {
        let mut set = GlobSetBuilder::new();
        for glob in globs {
            let glob = glob.trim_end_matches('/');
            let anywhere = if glob.contains('/') { "" } else { "**/" };
            // Checked alone first, so that an error quotes what the user wrote.
            GlobBuilder::new(glob).build()?;
            for below in ["", "/**"] {
                set.add(GlobBuilder::new(&format!("{anywhere}{glob}{below}")).literal_separator(true).build()?);
            }
        }
        set.build().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `path` is relative to the shard.
    pub fn hold(&self, path: &Path) -> bool {
        self.0.is_match(path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_holds_what_its_author_would_expect() {
        for (glob, path, held) in [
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
            assert_eq!(Pins::new(&[glob.into()]).unwrap().hold(Path::new(path)), held, "{glob} {path}");
        }
        assert!(Pins::new(&["[oops".into()]).unwrap_err().to_string().contains("'[oops'"));
    }
}
