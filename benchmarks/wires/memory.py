"""Peak memory of a rank, one of two, on Linux: python -m benchmarks.wires.memory [SIZE ...]

The size "bfloat16" is one agent with 100M parameters of that type.
"""

import gc
import os
import re
import sys
import time
from pathlib import Path

import torch
import torch._dynamo  # Every optimizer imports it; the forward pass should too.
import torch.distributed as dist

from benchmarks.wires import contenders
from benchmarks.wires.launch import launch

NAMES = ["forward pass", "seeds in place", "seeds", "dense", "DDP"]


def _megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(name: str, width: int) -> float:
    """The peak resident size beyond what the imports take."""
    imports = _megabytes("VmRSS")
    step = contenders.build(name, width)
    for _ in range(4):
        step()
    return _megabytes("VmHWM") - imports


def print_bfloat16() -> None:
    """The peak can only grow, so the contenders come in the order of their needs."""
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.bfloat16)
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    imports, results = _megabytes("VmRSS"), {}
    for name in NAMES[:3]:
        step = contenders.build(name, contenders.WIDTHS["100M"])
        start = time.process_time()
        step()
        results[name] = _megabytes("VmHWM") - imports, time.process_time() - start
        del step
        gc.collect()
    dist.destroy_process_group()
    print("| bfloat16 | Peak memory | CPU time of a step, in forward passes |\n|---|---|---|")
    least, shortest = results[NAMES[0]]
    for name, (peak, seconds) in results.items():
        print(f"| {name} | {peak:.0f} MiB ({peak / least:.2f}×) | {seconds / shortest:.1f} |")


def main() -> None:
    if sys.argv[1:] == ["bfloat16"]:
        print_bfloat16()
        return
    # Left to choose its own threshold, glibc keeps a varying number of freed activations, and the
    # peaks of equal runs differ by tens of MiB.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = str(128 * 1024)
    print("| Parameters |", *(f"{name} |" for name in NAMES))
    print("|---" * (1 + len(NAMES)) + "|")
    for size in sys.argv[1:] or contenders.WIDTHS:
        peaks = [launch(measure, 2, name, contenders.WIDTHS[size]) for name in NAMES]
        print(f"| {size} |", *(f"{peak:.0f} MiB ({peak / peaks[0]:.2f}×) |" for peak in peaks))


if __name__ == "__main__":
    main()
