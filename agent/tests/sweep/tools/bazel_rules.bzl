"""Rules that fill Bazel's caches."""

def _copy(ctx):
    out = ctx.actions.declare_file(ctx.label.name + ".out")
    ctx.actions.run_shell(
        inputs = [ctx.file.src],
        outputs = [out],
        command = "cat {} >{} && echo copied".format(ctx.file.src.path, out.path),
    )
    return [DefaultInfo(files = depset([out]))]

copy = rule(implementation = _copy, attrs = {"src": attr.label(allow_single_file = True)})

def _download(ctx):
    ctx.download(ctx.attr.url, "text", sha256 = ctx.attr.sha256, canonical_id = ctx.attr.url)
    ctx.file("BUILD", "exports_files(['text'])")

    # Bazel keeps a reproducible repository in `contents`, and links to it from the output base.
    return ctx.repo_metadata(reproducible = ctx.attr.reproducible)

download = repository_rule(
    implementation = _download,
    attrs = {"url": attr.string(), "sha256": attr.string(), "reproducible": attr.bool(), "run": attr.int()},
)
