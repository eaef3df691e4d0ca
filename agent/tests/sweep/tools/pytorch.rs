//! The generic layouts on the compile caches of Inductor and vLLM.

use serde_json::json;

use super::compiler::Compiler;
use super::cut_offs::{
    Extent, Lookup, Tool, assert_generic_layouts_do_no_harm, assert_layout_evicts_only_the_idle, max_size, spread,
};
use super::snapshot::{file_bytes, pass_days, regular_files};
use crate::support::{ScratchDir, directory_shard, one_week_max_age, sweep, warning_reasons};

fn inductor() -> Compiler {
    Compiler {
        environment: "vllm-0.33.0",
        script: "compile_with_inductor.py",
        layout: "Trees",
        cache_dir: "caches/job",
        cache_variable: Some("TORCHINDUCTOR_CACHE_DIR"),
        has_cache_per_item: false,
        temp_dir: ScratchDir::new(),
    }
}

fn vllm() -> Compiler {
    Compiler {
        environment: "vllm-0.33.0",
        script: "compile_with_vllm.py",
        layout: "Trees",
        cache_dir: ".cache/vllm/torch_compile_cache",
        cache_variable: None,
        has_cache_per_item: false,
        temp_dir: ScratchDir::new(),
    }
}

#[test]
#[ignore = "needs PyTorch"]
fn generic_layouts_do_no_harm_to_inductor() {
    assert_generic_layouts_do_no_harm(&inductor());
}

#[test]
#[ignore = "needs PyTorch"]
fn trees_evicts_only_the_idle_caches_of_inductor() {
    assert_layout_evicts_only_the_idle(&Compiler { cache_dir: "caches", has_cache_per_item: true, ..inductor() });
}

/// vLLM takes too long to start for the whole loop, so most sweeps here must remove nothing at all.
#[test]
#[ignore = "needs vLLM"]
fn vllm_s_models_go_only_whole() {
    let vllm = vllm();
    let home = ScratchDir::new();
    let compile = |item| vllm.use_item(home.path(), item, Extent::Whole);
    assert_eq!(["kept", "idle"].map(compile), [Lookup::Miss; 2]);
    pass_days(home.path(), 30);
    assert_eq!(compile("kept"), Lookup::Hit);

    let cache = home.join(vllm.cache_dir);
    let models = cache.join("torch_aot_compile");
    let files = regular_files(&cache);
    let mut evictions = vec![one_week_max_age()];
    evictions.extend(spread(file_bytes(&cache)).into_iter().map(max_size));
    for eviction in evictions {
        for dir in models.ancestors().take_while(|dir| dir.starts_with(home.path())) {
            let summary = sweep(directory_shard(dir, "Files", eviction.clone()));
            assert!(warning_reasons(&summary).contains(&"WrongLayout"), "{summary}");
        }
        for depth in 2..=4 {
            let mut shard = directory_shard(&models, "Trees", eviction.clone());
            shard["directory"]["depth"] = json!(depth);
            sweep(shard);
        }
        assert_eq!(regular_files(&cache), files, "{eviction}");
    }

    // The directories beside `torch_aot_compile` are written by a compilation, and a hit does not need them.
    for dir in [&cache, &models] {
        let summary = sweep(directory_shard(dir, "Trees", one_week_max_age()));
        assert_ne!(summary["removedEntries"], 0, "{summary}");
    }
    assert_eq!(["kept", "idle"].map(compile), [Lookup::Hit, Lookup::Miss]);
}
