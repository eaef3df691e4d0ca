//! The trees that [`super::recognize`] knows, written as data.
//!
//! A tree has signs for its top directory and for the directories within it, because a shard may be pointed at any of
//! them and may be mounted under any name. The first sign that matches decides, so the trees to keep come first.

use gleaner_crds::shard::Layout;

use super::{KnownTree, Remedy, Sign, Top, Treatment};

/// A directory that holds all these names.
const fn holds(names: &'static [&'static str]) -> Sign {
    Sign { path: None, holds: names, top: Top::LevelsUp(0) }
}

/// A directory whose path ends like this.
const fn named(path: &'static str) -> Sign {
    Sign { path: Some(path), holds: &[], top: Top::LevelsUp(0) }
}

impl Sign {
    const fn holding(self, names: &'static [&'static str]) -> Self {
        Self { holds: names, ..self }
    }

    /// The directory is this many levels below the top.
    const fn at_depth(self, levels: usize) -> Self {
        Self { top: Top::LevelsUp(levels), ..self }
    }

    /// The directory is named after a Java package or a Go module, whose path starts with a domain.
    const fn below_domain(self) -> Self {
        Self { top: Top::AboveDomain, ..self }
    }

    /// The tool is often given a directory that other programs use too.
    const fn maybe_shared(self) -> Self {
        Self { top: Top::MayBeShared, ..self }
    }

    const fn at_any_depth(self) -> Self {
        Self { top: Top::Unknown, ..self }
    }
}

const fn keep(description: &'static str, remedy: Remedy, signs: &'static [Sign]) -> KnownTree {
    KnownTree { description, treatment: Treatment::Keep, remedy, is_cache: !matches!(remedy, Remedy::None), signs }
}

const fn only_whole(description: &'static str, remedy: Remedy, signs: &'static [Sign]) -> KnownTree {
    KnownTree {
        description,
        treatment: Treatment::OnlyWhole,
        remedy,
        is_cache: !matches!(remedy, Remedy::Trees),
        signs,
    }
}

/// A cache that can go only whole, and that has no layout of its own.
const fn whole_cache(description: &'static str, signs: &'static [Sign]) -> KnownTree {
    KnownTree { is_cache: true, ..only_whole(description, Remedy::Trees, signs) }
}

const fn evict(description: &'static str, layout: Layout, signs: &'static [Sign]) -> KnownTree {
    KnownTree { description, treatment: Treatment::Evict, remedy: Remedy::Layout(layout), is_cache: true, signs }
}

#[rustfmt::skip]
pub static KNOWN_TREES: &[KnownTree] = &[
    keep("Go's module cache", Remedy::Layout(Layout::GoModules), &[
        named("go/pkg/mod"),
        named("pkg/mod").holding(&["cache"]),
        holds(&["cache/download/sumdb"]),
        holds(&["cache/download", "*.{com,org,io,in,dev,net}"]),
        named("?*@v[0-9]*.[0-9]*.[0-9]*").holding(&["{go.mod,*.go}"]).below_domain(),
        named("?*.{com,org,io,in,dev,net}/**/?*@v[0-9]*.[0-9]*.[0-9]*").below_domain(),
        named("@v").at_any_depth(),
    ]),
    keep("npm's cache", Remedy::Layout(Layout::Npm), &[
        holds(&["_cacache"]),
        named("_cacache").at_depth(1),
        named("_npx").at_depth(1),
        holds(&["index-v5", "content-v2"]).at_depth(1),
    ]),
    keep("pnpm's store", Remedy::Layout(Layout::Pnpm), &[
        holds(&["index.db", "files"]),
        named("v1[0-9]/links").at_depth(1),
    ]),
    keep("Gradle's user home", Remedy::Layout(Layout::Gradle), &[
        holds(&["caches/modules-2"]),
        holds(&["caches/journal-1"]),
        holds(&["{modules-2,journal-1,jars-9}"]).at_depth(1),
        named("caches/modules-2").at_depth(2),
        named("caches/{transforms,jars}-[0-9]*").at_depth(2),
        named(".gradle/caches/[0-9]*").at_depth(2),
        named(".gradle/{jdks,native,wrapper}").at_depth(1),
        holds(&["modules-2.lock"]).at_depth(2),
        holds(&["fileHashes", "file-changes"]).at_any_depth(),
        holds(&["metadata.bin", "{results.bin,transformed,metadata,classes}"]).at_any_depth(),
        holds(&["*.zip.ok"]).at_any_depth(),
    ]),
    keep("Maven's local repository", Remedy::Layout(Layout::Maven), &[
        named(".m2/repository"),
        holds(&["org/apache/maven/plugins/maven-resources-plugin"]),
        holds(&["_remote.repositories"]).below_domain(),
        holds(&["maven-metadata-local.xml"]).below_domain(),
    ]),
    keep("Hugging Face's hub cache", Remedy::Layout(Layout::HuggingFace), &[
        holds(&["{models,datasets,spaces,kernels}--*", "{.locks,blobs,version.txt,CACHEDIR.TAG}"]).maybe_shared(),
        named("{models,datasets,spaces,kernels}--*").at_depth(1),
        holds(&[".huggingface-shared-blobs"]).at_depth(1),
        holds(&["snapshots", "blobs", "refs"]).at_depth(1),
    ]),
    keep("Cargo's home", Remedy::Layout(Layout::Cargo), &[
        holds(&[".package-cache"]),
        holds(&["registry/index", "registry/cache"]),
        named(".cargo/{bin,git,registry}").at_depth(1),
        named("registry/index/*-????????????????").at_depth(3),
    ]),
    keep("Bazel's repository cache", Remedy::Layout(Layout::BazelRepository), &[
        holds(&["content_addressable"]),
        holds(&["gc_lock"]).at_depth(1),
        holds(&["*.recorded_inputs"]).at_depth(2),
    ]),
    keep("uv's cache", Remedy::Hook("uv cache clean"), &[
        holds(&["{archive,wheels,sdists,simple}-v[0-9]*", "CACHEDIR.TAG"]),
        named("{archive,wheels,sdists}-v[0-9]*").at_depth(1),
    ]),
    keep("conda's package cache", Remedy::Hook("conda clean --all --yes"), &[holds(&["urls.txt", "{urls,cache,https}"])]),
    keep("rustup's home", Remedy::Hook("rustup toolchain uninstall NAME"), &[
        holds(&["toolchains", "{settings.toml,update-hashes}"]),
        named(".rustup"),
    ]),
    keep("the cache of bazel-remote", Remedy::None, &[holds(&["cas.v2"]), named("{ac,cas,raw}.v2").at_depth(1)]),
    keep("a container runtime's storage", Remedy::Hook("crictl rmi --prune"), &[
        holds(&["io.containerd.content.v1.content"]),
        named("io.containerd.*.v1.*").at_depth(1),
        holds(&["overlay2", "image"]),
        holds(&["overlay-layers", "overlay-images"]),
    ]),
    keep("Ollama's models", Remedy::Hook("ollama rm NAME"), &[holds(&["blobs", "manifests/registry.ollama.ai"])]),
    keep("a PostgreSQL data directory", Remedy::None, &[holds(&["PG_VERSION", "global"])]),

    only_whole("a version in a runner's tool cache", Remedy::Layout(Layout::ToolCache), &[
        holds(&["{x64,x86,x32,ia32,arm,amd64,aarch64,ppc,s390,riscv}*.complete"]).at_depth(2),
        named("[0-9]*.[0-9]*").holding(&["*.complete"]).at_any_depth(),
        named("{hostedtoolcache,_tool}/*/*").at_depth(2),
    ]),
    only_whole("a program that `pnpm dlx` installed", Remedy::Layout(Layout::Pnpm), &[
        named("dlx/*").holding(&["pkg"]).at_depth(2),
    ]),
    only_whole("a kernel in Triton's cache", Remedy::Layout(Layout::Triton), &[holds(&["__grp__*.json"]).at_depth(1)]),
    only_whole("an executable in Go's build cache", Remedy::Layout(Layout::GoBuild), &[
        named("[0-9a-f][0-9a-f]/[0-9a-f][0-9a-f]*-d").at_depth(2),
    ]),
    only_whole("one of Cargo's unpacked crates", Remedy::Layout(Layout::Cargo), &[holds(&[".cargo-ok"]).at_any_depth()]),
    whole_cache("a model in vLLM's compile cache", &[
        named("rank_[0-9]*_[0-9]*").holding(&["{backbone,inductor_cache,triton_cache}"]),
        named("{torch_compile_cache,torch_aot_compile}/[0-9a-f]*"),
        holds(&["vllm_compile_cache.py"]),
    ]),
    whole_cache("Inductor's compile cache", &[named("torchinductor_*"), holds(&["fxgraph"])]),
    whole_cache("Cargo's build directory", &[
        holds(&[".rustc_info.json"]),
        holds(&[".fingerprint"]),
        named("{debug,release}/{build,deps,incremental,.fingerprint}").at_depth(2),
        holds(&["invoked.timestamp"]).at_any_depth(),
    ]),
    only_whole("a Rust toolchain", Remedy::Trees, &[holds(&["lib/rustlib/components"]), named("lib/rustlib")]),
    whole_cache("Bazel's output base", &[holds(&["DO_NOT_BUILD_HERE"]), holds(&["execroot", "external"])]),
    only_whole("an installation of Bazel", Remedy::Trees, &[holds(&["A-server.jar"])]),
    only_whole("a Git repository", Remedy::Trees, &[holds(&[".git"]), named(".git"), holds(&["HEAD", "objects", "refs"])]),
    only_whole("a directory with Node.js packages", Remedy::Trees, &[holds(&["node_modules", "package.json"]), named("node_modules")]),
    only_whole("a Python environment", Remedy::Trees, &[
        holds(&["pyvenv.cfg"]),
        holds(&["conda-meta"]),
        holds(&["*.dist-info"]),
        named("site-packages"),
    ]),
    only_whole("an unpacked conda package", Remedy::Hook("conda clean --all --yes"), &[holds(&["info/index.json", "info/paths.json"])]),
    only_whole("a Java runtime", Remedy::Trees, &[holds(&["release", "bin/java"])]),
    only_whole("an installation of Go", Remedy::Trees, &[holds(&["VERSION", "pkg/tool"])]),
    only_whole("an installation of Maven", Remedy::Trees, &[holds(&["bin/m2.conf"])]),
    only_whole("a directory of Ruby gems", Remedy::Trees, &[holds(&["gems", "specifications"])]),
    only_whole("an unpacked NuGet package", Remedy::Trees, &[holds(&[".nupkg.metadata"])]),
    whole_cache("one of Playwright's browsers", &[holds(&["INSTALLATION_COMPLETE"])]),
    whole_cache("a Hugging Face dataset", &[holds(&["dataset_info.json"])]),
    only_whole("a model", Remedy::Trees, &[holds(&["config.json", "{*.safetensors.index.json,model*.safetensors,pytorch_model*.bin}"])]),
    only_whole("an OCI image layout", Remedy::Trees, &[holds(&["oci-layout", "index.json"])]),

    evict("Bazel's disk cache", Layout::BazelDisk, &[holds(&["ac", "cas"])]),
    evict("Go's build cache", Layout::GoBuild, &[holds(&["README", "00", "ff"])]),
    evict("ccache's cache", Layout::Ccache, &[
        holds(&["ccache.conf", "[0-9a-f]"]),
        named("[0-9a-f]").holding(&["stats", "CACHEDIR.TAG"]).at_depth(1),
    ]),
    evict("pip's cache", Layout::Pip, &[holds(&["http-v2"]), holds(&["http", "{selfcheck,wheels}"]), named("pip").holding(&["wheels"])]),
    evict("pnpm's store", Layout::Pnpm, &[named("v{3,10}").holding(&["files"])]),
    evict("pnpm's cache", Layout::Pnpm, &[
        holds(&["metadata{,-full,-ff}-v1.*"]),
        holds(&["lockfile-verified.jsonl"]),
        named("pnpm/v1[0-9]").holding(&["metadata*"]).at_depth(1),
    ]),
    evict("a KV-cache offload directory", Layout::KvBlocks, &[
        named("[0-9a-f][0-9a-f][0-9a-f]").holding(&["[0-9a-f][0-9a-f]_g[0-9]*"]).at_depth(2),
    ]),
    // Later releases of vLLM keep their models one level further down, so the directory above is only a way there.
    KnownTree { is_cache: false, ..evict("vLLM's cache", Layout::Trees, &[named("torch_compile_cache").holding(&["torch_aot_compile"])]) },
    evict("vLLM's compile cache", Layout::Trees, &[named("{torch_compile_cache,torch_aot_compile}")]),
    evict("a JavaScript tool's cache", Layout::Files, &[named("node_modules/.cache")]),
];
