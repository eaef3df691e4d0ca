//! Prints the results of a sweep.
//!
//! A dry run has a line for every entry, and a cache may have millions. So the lines are written as the driver
//! produces them, and the JSON around them is written by hand.

use std::io::{self, BufWriter, Stdout, Write};
use std::path::Path;
use std::sync::Mutex;

use gleaner_crds::Bytes;
use gleaner_daemon::output::Format;
use serde_json::json;

use super::summary::Summary;
use super::{Options, SweptShard};
use crate::driver::listing::{ListedEntry, escape_path};
use crate::host::lock;

/// Prints the entries of each shard that is in a dry run, and then every shard's summary.
pub fn print(shards: &mut [SweptShard], options: &Options) -> io::Result<()> {
    let mut printer = Printer::start(options.output.output)?;
    for shard in shards.iter_mut() {
        if shard.summary.is_dry_run() {
            list_entries(shard, &mut printer, options);
        }
    }
    let summaries: Vec<&Summary> = shards.iter().map(|shard| &shard.summary).collect();
    printer.finish(&summaries)
}

fn list_entries(shard: &mut SweptShard, printer: &mut Printer, options: &Options) {
    let Some(driver) = &mut shard.driver else { return };
    let name = shard.summary.name.clone();
    let shard_path = shard.summary.path();
    // A driver may call its sink from several threads.
    let summary = Mutex::new(&mut shard.summary);
    let printer = Mutex::new(printer);
    driver.list_entries(&|entry| {
        lock(&summary).count_listed(&entry);
        if !options.summary {
            lock(&printer).print_entry(&name, &shard_path, &entry);
        }
    });
}

struct Printer {
    out: BufWriter<Stdout>,
    format: Format,
    has_printed_entries: bool,
    /// The first failure to print an entry. A driver's listing cannot be stopped, so this is returned at the end.
    error: Option<io::Error>,
}

impl Printer {
    fn start(format: Format) -> io::Result<Self> {
        let mut out = BufWriter::new(io::stdout());
        if format == Format::Json {
            write!(out, "{{\n  \"entries\": [")?;
        }
        Ok(Self { out, format, has_printed_entries: false, error: None })
    }

    fn print_entry(&mut self, shard: &str, shard_path: &Path, entry: &ListedEntry<'_>) {
        if self.error.is_some() {
            return;
        }
        let path = escape_path(&shard_path.join(entry.path));
        let action = entry.verdict.action();
        let result = match self.format {
            Format::Text => {
                let verdict = format!("{:?}", entry.verdict);
                writeln!(self.out, "{action:6} {verdict:14} {:>11}  {path}", Bytes(entry.bytes))
            }
            Format::Json => {
                let object = json!({
                    "shard": shard,
                    "path": path,
                    "action": action,
                    "reason": entry.verdict,
                    "bytes": entry.bytes,
                    "lastUse": entry.last_use,
                });
                let separator = if self.has_printed_entries { "," } else { "" };
                write!(self.out, "{separator}\n    {object}")
            }
        };
        self.has_printed_entries = true;
        self.error = result.err();
    }

    fn finish(mut self, summaries: &[&Summary]) -> io::Result<()> {
        if let Some(error) = self.error {
            return Err(error);
        }
        match self.format {
            Format::Json => {
                let indented = serde_json::to_string_pretty(summaries)?.replace('\n', "\n  ");
                writeln!(self.out, "\n  ],\n  \"shards\": {indented}\n}}")?;
            }
            Format::Text => {
                if self.has_printed_entries {
                    writeln!(self.out)?;
                }
                for summary in summaries {
                    writeln!(self.out, "{}", summary.to_text())?;
                }
            }
        }
        self.out.flush()
    }
}
