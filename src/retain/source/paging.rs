//! Recognizes the headers and fields by which a server says that a listing is one page of several.
//!
//! Pages are never followed. They are not one snapshot, so a key can move to a page that has already been read.

use super::quote;

/// The words that servers put before a name, and that add nothing to its meaning.
const NAME_PREFIXES: [&str; 11] =
    ["x", "amz", "goog", "ms", "opc", "result", "results", "wp", "pagination", "paging", "is"];
const ROW_TOTALS: [&str; 10] = [
    "count",
    "recordcount",
    "total",
    "totalcount",
    "totalelements",
    "totalentries",
    "totalitems",
    "totalrecords",
    "totalresults",
    "totalrows",
];
const PAGE_NUMBERS: [&str; 6] = ["currentpage", "lastpage", "page", "pagecount", "pages", "totalpages"];
const SIGNS_OF_MORE: [&str; 10] =
    ["cursor", "hasmore", "hasnext", "more", "next", "offset", "partial", "prev", "previous", "truncated"];
const STARTS_OF_SIGNS_OF_MORE: [&str; 12] = [
    "continuation",
    "hasnextpage",
    "nextcontinuation",
    "nextcursor",
    "nextlink",
    "nextmarker",
    "nextoffset",
    "nextpage",
    "nexttoken",
    "nexturl",
    "previouspage",
    "prevpage",
];
const VALUES_FOR_NOTHING: [&str; 4] = ["", "0", "false", "null"];

/// A sign that the listing has more rows than were sent. Its value is left out, since a link may hold a secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{sign:?} says that this is only a part of the listing: serve all of it in one response, without paging")]
pub struct PartialListing {
    sign: String,
}

impl PartialListing {
    /// `sign` is the name of the header or the field.
    pub fn shown_by(sign: &str) -> Self {
        Self { sign: quote(sign) }
    }
}

/// What a header or a field says about paging.
#[derive(Clone, Copy)]
pub enum PagingHint {
    /// The number of rows on all pages together.
    RowTotal,
    /// The number of this page, or the number of pages.
    PageNumber,
    /// Something that is empty unless there is another page.
    SignOfMore,
}

impl PagingHint {
    /// Returns `None` if the name is not known to be about paging.
    pub fn from_name(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase();
        let name: String = name.split(['-', '_', ' ']).skip_while(|word| NAME_PREFIXES.contains(word)).collect();
        let name = name.as_str();
        if ROW_TOTALS.contains(&name) {
            Some(Self::RowTotal)
        } else if PAGE_NUMBERS.contains(&name) {
            Some(Self::PageNumber)
        } else if SIGNS_OF_MORE.contains(&name) || STARTS_OF_SIGNS_OF_MORE.iter().any(|start| name.starts_with(start)) {
            Some(Self::SignOfMore)
        } else {
            None
        }
    }

    /// Whether `value` fits a listing that has `row_count` rows in all.
    pub fn fits_whole_listing(self, value: &str, row_count: u64) -> bool {
        let value = value.trim();
        match self {
            Self::RowTotal => value.parse().is_ok_and(|total: u64| total <= row_count),
            Self::PageNumber => value.parse().is_ok_and(|number: u64| number <= 1),
            Self::SignOfMore => VALUES_FOR_NOTHING.iter().any(|nothing| value.eq_ignore_ascii_case(nothing)),
        }
    }
}
