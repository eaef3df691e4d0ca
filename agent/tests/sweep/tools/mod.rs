//! Tests that need a program that a plain Debian system lacks.
//!
//! Most test a layout with the tool that owns it, by the loop in [`cut_offs`]. A test that needs a heavy tool is marked
//! `#[ignore]`, and `make test-layouts` runs it.

mod cut_offs;
mod npm_registry;
mod project;
mod registry;
mod snapshot;

mod bazel;
mod cargo;
mod ccache;
mod go_build;
mod go_modules;
mod hugging_face;
mod npm;
mod open_files;
mod pip;
mod pnpm;
mod tool_cache;
