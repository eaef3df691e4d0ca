//! Sizes and durations as users write them, in manifests and on command lines.
//!
//! Each type has one grammar, a regular expression that is used twice: by the CEL rule that the API server enforces,
//! and by the parser. So the parser reads whatever the API server has accepted.

mod bytes;
mod duration;

pub use bytes::Bytes;
pub use duration::HumanDuration;

/// Why a text cannot be read as a size or as a duration. Each variant holds the text.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum UnitError {
    #[error("{0:?} is not a size: write a Kubernetes quantity such as 200Gi or 1.5T")]
    Size(String),
    #[error("{0:?} is not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h")]
    Duration(String),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_kubernetes_reads_them() {
        for (text, bytes) in [
            ("200Gi", 200 << 30),
            ("1.5T", 1_500_000_000_000),
            ("1k", 1000),
            ("4096", 4096),
            ("1e9", 1_000_000_000),
            ("2E", 2_000_000_000_000_000_000),
            ("0.1Ki", 103),
            ("9e99", i64::MAX as u64),
        ] {
            assert_eq!(text.parse(), Ok(Bytes(bytes)), "{text}");
        }
        for text in ["", "200GB", "200 Gi", "100m", "-1", "1K", "Gi", "1\n"] {
            assert!(text.parse::<Bytes>().is_err(), "{text}");
        }
    }

    #[test]
    fn durations_combine_units() {
        assert_eq!("1d12h".parse(), Ok(HumanDuration::from_secs(129_600)));
        assert_eq!("2w".parse(), Ok(HumanDuration::from_secs(1_209_600)));
        for text in ["", "3 days", "1.5h", "12h1d", "5", "10ms"] {
            assert!(text.parse::<HumanDuration>().is_err(), "{text}");
        }
    }

    #[test]
    fn what_is_written_reads_back_the_same() {
        for text in ["0s", "60s", "61s", "14d", "9999w99999d999999h"] {
            let span: HumanDuration = text.parse().unwrap();
            assert_eq!(span.to_string().parse(), Ok(span), "{text}");
        }
        for bytes in [1, 1000, 1024, 200 << 30, 1 << 62, i64::MAX as u64].map(Bytes) {
            assert_eq!(serde_json::from_value::<Bytes>(serde_json::json!(bytes)).unwrap(), bytes);
        }
    }

    #[test]
    fn sizes_display_for_people() {
        assert_eq!([0, 1023, 1536, 5 << 30].map(|n| Bytes(n).to_string()), ["0 B", "1023 B", "1.5 KiB", "5.0 GiB"]);
    }
}
