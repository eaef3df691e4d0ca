//! Tests that need a program that a plain Debian system lacks.
//!
//! Most test a layout with the tool that owns it, by the loop in [`cut_offs`]. A test that needs a heavy tool is marked
//! `#[ignore]`, and `make test-layouts` runs it.

mod compiler;
mod cut_offs;
mod example_hook;
mod maven_repository;
mod npm_registry;
mod project;
mod registry;
mod snapshot;

mod bazel;
mod bazel_4;
mod cargo;
mod cargo_target;
mod ccache;
mod conda;
mod go_build;
mod go_modules;
mod gradle;
mod hugging_face;
mod maven;
mod npm;
mod open_files;
mod pip;
mod pnpm;
mod pytorch;
mod rustup;
mod tool_cache;
mod triton;
mod uv;

/// The environment, among the installed tools, that has Bazel, conda, Gradle, Maven and a JDK.
const CONDA_TOOLS: &str = "conda-1";

/// A JVM that lives for seconds gains nothing from optimising or from collecting in parallel.
const JVM_OPTIONS: &str = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC";
