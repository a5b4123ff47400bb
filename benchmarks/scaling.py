"""Growth with size, and start-up.

Steps of `SSIMLoss` in float32, interleaved. Start-up is the time from after `import torch` to the
end of a first step, in a new process: once with an empty cache, then the median of three with it.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial

import torch

from benchmarks.harness import Report, peak_bytes
from mssim_torch import SSIMLoss
from mssim_torch.check.report import Table, label
from mssim_torch.check.timing import interleaved, step

FIRST_STEP = """
import time, torch
start = time.perf_counter()
import mssim_torch
x = torch.rand(2, 3, 64, 64, requires_grad=True)
mssim_torch.SSIMLoss()(x, torch.rand_like(x)).backward()
print(time.perf_counter() - start)
"""


def run() -> Report:
    shapes = [(1, 3, 540, 960), (1, 3, 1080, 1920), (1, 3, 2160, 3840), (8, 3, 2160, 3840)]
    cases = {label(shape): (SSIMLoss(), torch.rand(shape), torch.rand(shape)) for shape in shapes}
    times = interleaved({name: step(*case) for name, case in cases.items()}, rounds=7)
    rows = [
        {
            "shape": name,
            "step, ms": times[name],
            "ns per pixel": 1e6 * times[name] / case[1].numel(),
            "step memory, in inputs": round(peak_bytes(step(*case)) / case[1].nbytes, 2),
            "forward, MB": round(peak_bytes(partial(*case)) / 1e6, 1),
        }
        for name, case in cases.items()
    ]
    with tempfile.TemporaryDirectory() as cache:
        command, env = [sys.executable, "-c", FIRST_STEP], {**os.environ, "NUMBA_CACHE_DIR": cache}
        first, *later = (float(subprocess.check_output(command, env=env)) for _ in range(4))
    start = {"first process, s": first, "later processes, s": statistics.median(later)}
    return Report([Table("Size", rows), Table("Start-up", [start])])
