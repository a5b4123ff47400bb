"""Test images, memory and the shape of a result."""

import ctypes
import gc
import os
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from skimage import data
from torch import Tensor

from mssim_torch import ssim
from mssim_torch.check.report import Table, label
from mssim_torch.check.timing import Call
from mssim_torch.functional.colour import studio_luma
from mssim_torch.io.read import read

MSSIM = [sys.executable, "-m", "mssim_torch"]
NOISY = "with_noise(photo, 25)"


@dataclass
class Report:
    tables: list[Table]
    figure: Figure | None = None
    notes: list[str] = field(default_factory=list)


class SkipError(Exception):
    """This suite cannot run here."""


def public_data() -> Path:
    if "MSSIM_TEST_DATA" not in os.environ:
        raise SkipError("it reads public test images from MSSIM_TEST_DATA")
    return Path(os.environ["MSSIM_TEST_DATA"])


def public_images(name: str) -> list[Tensor]:
    """Those of a set, as `(C, H, W)` in 0-1."""
    return [read(path).tensor() for path in sorted((public_data() / name).glob("*.png"))]


def grey(path: Path) -> Tensor:
    """A file's luma as `(H, W)` in 0-1, with BT.601's 16-235 for colour as upscaling papers use."""
    image = read(path).tensor()
    return (image if len(image) == 1 else studio_luma(image))[0]


def with_noise(clean: Tensor, sigma: float) -> Tensor:
    """Seeded, unclipped Gaussian noise of `sigma` in 0-255."""
    return clean + sigma / 255 * torch.randn(
        clean.shape, generator=torch.Generator().manual_seed(0)
    )


def quality(image: Any, clean: Tensor) -> Tensor:
    """SSIM and PSNR."""
    image = torch.as_tensor(image).float()
    return torch.stack(
        [ssim(image, clean, data_range=1), -10 * (image - clean).square().mean().log10()]
    )


def mean_quality(images: Tensor, clean: Tensor) -> Tensor:
    """Over a batch."""
    return torch.stack([quality(*pair) for pair in zip(images, clean, strict=True)]).mean(0)


def shown(scores: Tensor) -> str:
    return f"{scores[0]:.4f} / {scores[1]:.2f}"


def whole_process(statement: str, shape: tuple[int, ...], made: str = NOISY) -> dict[str, Any]:
    """The time of `statement` and its whole process's peak memory. `x` is `made` of a `photo`."""
    script = f"""
import time
from benchmarks.harness import *
from mssim_torch.restore import *
photo = photo_pair({shape})[1]
x = {made}
del photo
start = time.perf_counter()
{statement}
print(time.perf_counter() - start)
print(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""
    seconds, kilobytes = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    return {
        "call": f"`{statement}`",
        "shape": label(shape),
        "s": seconds,
        "process peak, GB": kilobytes * 1.024e-6,
    }


def process_cost(command: list[str], folder: str) -> tuple[float, float]:
    """Its seconds, and its resident peak in GB."""
    # A child's peak starts at its parent's, so a small process stands between.
    between = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=sys.stderr, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
    env = {**os.environ, "PYTHONPATH": str(Path.cwd())}
    start = time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, "-c", between, *command], cwd=folder, env=env
    )
    return time.perf_counter() - start, int(printed) * 1.024e-6


def photo_pair(shape: tuple[int, ...], device: str = "cpu") -> tuple[Tensor, Tensor]:
    """A photograph tiled to `shape`, and the same with noise of σ 0.05: (noisy, clean)."""
    photo = torch.from_numpy(data.astronaut()).permute(2, 0, 1).float() / 255
    rows, columns = (torch.arange(size) for size in shape[-2:])
    planes = [
        photo[i % 3][(rows + 37 * (i // 3)) % 512][:, (columns + 61 * (i // 3)) % 512]
        for i in range(torch.Size(shape[:-2]).numel())
    ]
    clean = torch.stack(planes).reshape(shape)
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    return (clean + 0.05 * noise).clamp(0, 1).to(device), clean.to(device)


def peak_bytes(call: Call, device: str = "cpu") -> float:
    """How far a call raises memory use: allocated on a GPU, resident on Linux, else NaN."""
    gc.collect()
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")

    def read(key: str) -> int:
        return 1024 * int(status.read_text().split(key)[1].split()[0])

    ctypes.CDLL(None).malloc_trim(0)  # or freed pages would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = read("VmRSS:")
    call()
    return max(read("VmHWM:") - before, 0)
