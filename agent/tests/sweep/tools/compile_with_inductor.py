"""Compiles a function with Inductor on the CPU, and prints whether the cache had it. The argument is its scale."""

import sys

import torch
from torch._dynamo.utils import counters

SCALE = int(sys.argv[1])

assert torch.compile(lambda x: x * SCALE + 1)(torch.ones(8)).tolist() == [SCALE + 1] * 8
print("hit" if counters["inductor"]["fxgraph_cache_hit"] else "miss")
