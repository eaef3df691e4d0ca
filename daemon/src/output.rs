//! Prints a command's result on standard output, as text for people or as JSON for programs.

use std::io::{self, Write};

pub use clap_complete::Shell;
use serde::Serialize;

/// The spaces between two columns of a table, as in kubectl's output.
const COLUMN_GAP: u16 = 3;

/// The flag that picks a result's format.
#[derive(clap::Args, Clone, Copy, Debug)]
pub struct OutputOptions {
    /// Output format
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    pub output: Format,
}

/// The format in which a command prints its result.
#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

impl OutputOptions {
    /// Prints `result` as JSON, or as the text that `render_text` makes of it.
    pub fn print<T: Serialize>(self, result: &T, render_text: impl FnOnce(&T) -> String) -> io::Result<()> {
        let rendered = match self.output {
            Format::Text => render_text(result),
            Format::Json => serde_json::to_string_pretty(result)?,
        };
        writeln!(io::stdout(), "{}", rendered.trim_end())
    }
}

/// Prints the script with which `shell` completes the commands and flags of `Cli`.
pub fn print_completions<Cli: clap::CommandFactory>(shell: Shell) -> io::Result<()> {
    let mut command = Cli::command();
    let name = command.get_name().to_string();

    // clap_complete panics if a write fails, as on a closed pipe, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, name, &mut script);
    io::stdout().write_all(&script)
}

/// Lays `rows` out under `header` in aligned columns with no borders, as kubectl does.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::NOTHING).set_header(header).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, COLUMN_GAP));
    }
    table.trim_fmt()
}
