"""Compiles a small model with vLLM on the CPU, and prints whether the cache had it. The argument is the model's scale."""

import sys

import torch
from vllm.compilation.counter import compilation_counter
from vllm.compilation.decorators import support_torch_compile
from vllm.compilation.passes.utility.fix_functionalization import FixFunctionalizationPass
from vllm.config import CompilationMode, VllmConfig, set_current_vllm_config
from vllm.forward_context import set_forward_context

SCALE = int(sys.argv[1])

# This pass looks up vLLM's GPU operators, which cannot be loaded here. The model has none of them.
FixFunctionalizationPass.__call__ = lambda self, graph: None


@support_torch_compile
class Model(torch.nn.Module):
    def __init__(self, *, vllm_config: VllmConfig, prefix: str = ""):
        super().__init__()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x * SCALE + 1


config = VllmConfig(additional_config={"scale": SCALE})
# The CPU platform chooses a mode that has no cache. This is the one that GPUs use.
config.compilation_config.mode = CompilationMode.VLLM_COMPILE
config.compilation_config.backend = "inductor"
config.compilation_config.compile_sizes = []
with set_current_vllm_config(config), set_forward_context(None, config), torch.inference_mode():
    assert Model(vllm_config=config)(torch.ones(8)).tolist() == [SCALE + 1] * 8
print("hit" if compilation_counter.num_aot_artifacts_loaded else "miss")
