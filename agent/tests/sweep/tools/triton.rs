//! The layout `Triton`, with Triton.

use super::compiler::Compiler;
use super::cut_offs::{assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle};
use crate::support::ScratchDir;

fn triton() -> Compiler {
    Compiler {
        environment: "triton-3.9.0",
        script: "compile_with_triton.py",
        layout: "Triton",
        cache_dir: ".triton/cache",
        cache_variable: None,
        has_cache_per_item: false,
        temp_dir: ScratchDir::new(),
    }
}

#[test]
#[ignore = "needs Triton"]
fn the_layout_evicts_only_the_idle() {
    assert_layout_evicts_only_the_idle(&triton());
}

#[test]
#[ignore = "needs Triton"]
fn generic_layouts_do_no_harm() {
    assert_generic_layouts_do_no_harm(&triton());
}
