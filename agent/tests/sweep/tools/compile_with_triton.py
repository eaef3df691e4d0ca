"""Compiles a Triton kernel for a GPU that need not exist, and prints whether the cache had it.

The first argument tells one kernel from another. With a second, a C module is built too, as a kernel's launcher is.
"""

import sys

import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.runtime.build import compile_module_from_src

SCALE = int(sys.argv[1])


@triton.jit
def scale(pointer, SCALE: tl.constexpr):
    offsets = tl.arange(0, 128)
    tl.store(pointer + offsets, tl.load(pointer + offsets) * SCALE)


triton.knobs.compilation.listener = lambda cache_hit, **_: print("hit" if cache_hit else "miss")
source = triton.compiler.ASTSource(scale, {"pointer": "*fp32", "SCALE": "constexpr"}, {"SCALE": SCALE})
kernel = triton.compile(source, target=GPUTarget("cuda", 80, 32))
assert kernel.asm["cubin"].startswith(b"\x7fELF") and f"{SCALE}.000000e+00" in kernel.asm["ttir"]

if len(sys.argv) > 2:
    code = f"""
        #include <Python.h>
        static struct PyModuleDef module = {{PyModuleDef_HEAD_INIT, "launcher", "{SCALE}", -1}};
        PyMODINIT_FUNC PyInit_launcher(void) {{ return PyModule_Create(&module); }}
    """
    assert compile_module_from_src(code, "launcher").__doc__ == str(SCALE)
