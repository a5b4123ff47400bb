"""The command's start-up and memory.

Each row is one new process, with the kernels in their cache. Memory is its resident peak; the row
for tiny files shows what torch and Numba take. The large pair has 10,000² RGB pixels of 8 bits,
which are 0.6 GB when decoded.
"""

import tempfile
from typing import Any

import numpy as np
from PIL import Image
from skimage import data

from benchmarks.harness import MSSIM, Report, process_cost
from mssim_torch.check.report import Table


def measured(arguments: str, folder: str) -> dict[str, Any]:
    seconds, gigabytes = process_cost([*MSSIM, *arguments.split()], folder)
    return {"command": f"`mssim {arguments}`", "s": seconds, "peak, GB": gigabytes}


def run() -> Report:
    clean = data.astronaut()
    noisy = np.random.default_rng(0).normal(clean, 12).clip(0, 255).astype(np.uint8)
    every = "-m ssim -m ms-ssim -m ssim-cos -m psnr"
    with tempfile.TemporaryDirectory() as folder:
        for name, pixels in {"a": clean, "b": noisy}.items():
            Image.fromarray(pixels[:200, :200]).save(f"{folder}/tiny-{name}.png")
            large = Image.fromarray(np.tile(pixels, (20, 20, 1))[:10_000, :10_000])
            for suffix in ("png", "jpg", "tif"):
                large.save(f"{folder}/{name}.{suffix}", compress_level=1)
        measured(f"compare tiny-a.png tiny-b.png {every}", folder)
        commands = ["--version", "compare --help", "compare tiny-a.png tiny-b.png"]
        commands += [f"compare a.{suffix} b.{suffix}" for suffix in ("png", "jpg", "tif")]
        commands.append(f"compare a.tif b.tif {every}")
        return Report([Table("Whole processes", [measured(each, folder) for each in commands])])
