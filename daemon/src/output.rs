//! Results on standard output, for people or for programs.

use std::io::{self, Write};

pub use clap_complete::Shell;
use serde::Serialize;

#[derive(clap::Args, Clone, Copy, Debug)]
pub struct OutputOptions {
    /// Output format
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    pub output: Format,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

impl OutputOptions {
    /// Prints `result` as JSON, or as `text` renders it.
    pub fn print<T: Serialize>(self, result: &T, text: impl FnOnce(&T) -> String) -> io::Result<()> {
        let rendered = match self.output {
            Format::Text => text(result),
            Format::Json => serde_json::to_string_pretty(result)?,
        };
        writeln!(io::stdout(), "{}", rendered.trim_end())
    }
}

pub fn completions<Cli: clap::CommandFactory>(shell: Shell) -> io::Result<()> {
    let (mut command, mut script) = (Cli::command(), Vec::new());
    let name = command.get_name().to_string();
    clap_complete::generate(shell, &mut command, name, &mut script);
    io::stdout().write_all(&script)
}

/// Columns in the manner of kubectl.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::NOTHING).set_header(header).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 3));
    }
    table.trim_fmt()
}
