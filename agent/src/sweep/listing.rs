//! A sweep's output. A dry run has a line for every entry, so it is streamed and never held in memory.

use std::io::{self, BufWriter, Stdout, Write};
use std::path::Path;
use std::sync::Mutex;

use gleaner_crds::Bytes;
use gleaner_daemon::output::Format;
use serde_json::json;

use super::summary::{Summary, action};
use super::{Options, Shard};
use crate::driver::listing::ListedEntry;
use crate::host::lock;

struct Listing {
    out: BufWriter<Stdout>,
    format: Format,
    written: u64,
    result: io::Result<()>,
}

impl Listing {
    fn entry(&mut self, shard: &str, root: &Path, entry: &ListedEntry<'_>) -> io::Result<()> {
        let path = escaped(&root.join(entry.path));
        self.written += 1;
        if self.format == Format::Text {
            let reason = format!("{:?}", entry.verdict);
            return writeln!(self.out, "{:6} {reason:14} {:>11}  {path}", action(entry.verdict), Bytes(entry.bytes));
        }
        let line = json!({
            "shard": shard,
            "path": path,
            "action": action(entry.verdict),
            "reason": entry.verdict,
            "bytes": entry.bytes,
            "lastUse": entry.last_use,
        });
        write!(self.out, "{}\n    {line}", if self.written > 1 { "," } else { "" })
    }
}

pub fn print(shards: &mut [Shard], options: &Options) -> io::Result<()> {
    let format = options.output.output;
    let mut out = BufWriter::new(io::stdout());
    if format == Format::Json {
        write!(out, "{{\n  \"entries\": [")?;
    }
    let listing = Mutex::new(Listing { out, format, written: 0, result: Ok(()) });
    for Shard { driver, summary } in shards.iter_mut().filter(|shard| shard.summary.is_dry_run()) {
        let (name, root) = (summary.name.clone(), summary.root());
        let reasons = Mutex::new(&mut summary.reasons);
        let tell = |entry: ListedEntry<'_>| {
            let mut reasons = lock(&reasons);
            let count = reasons.entry(entry.verdict).or_default();
            (count.entries, count.bytes) = (count.entries + 1, count.bytes + entry.bytes);
            let mut listing = lock(&listing);
            if !options.summary && listing.result.is_ok() {
                listing.result = listing.entry(&name, &root, &entry);
            }
        };
        driver.iter_mut().for_each(|driver| driver.list_entries(&tell));
    }

    let Listing { mut out, result, written, .. } =
        listing.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner);
    result?;
    let summaries: Vec<&Summary> = shards.iter().map(|shard| &shard.summary).collect();
    match format {
        Format::Json => writeln!(
            out,
            "\n  ],\n  \"shards\": {}\n}}",
            serde_json::to_string_pretty(&summaries)?.replace('\n', "\n  ")
        )?,
        Format::Text => {
            let gap = if written > 0 { "\n" } else { "" };
            writeln!(out, "{gap}{}", summaries.iter().map(|summary| summary.render()).collect::<Vec<_>>().join("\n"))?;
        }
    }
    out.flush()
}

/// A file name is any bytes at all. Those that are not plain text are escaped, so that none can act on a terminal.
fn escaped(path: &Path) -> String {
    let chunks = path.as_os_str().as_encoded_bytes().utf8_chunks();
    chunks
        .map(|chunk| {
            format!("{}{}", gleaner_crds::conditions::printable(chunk.valid()), chunk.invalid().escape_ascii())
        })
        .collect()
}
