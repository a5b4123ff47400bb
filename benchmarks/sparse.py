"""The paper's sparse denoising.

Cells are standard SSIM / PSNR in dB, with one seeded draw of unclipped noise. No constant was
chosen on these images. The table follows Table 1 of Rehman et al., whose SSIM is not the standard
one and is left out. Times are medians of interleaved turns.
"""

from functools import partial
from typing import Any

import numpy as np
import spams
import torch

from benchmarks import harness
from benchmarks.harness import Report, grey, quality, shown, with_noise
from mssim_torch.check.report import Table
from mssim_torch.check.timing import interleaved
from mssim_torch.restore import denoise_sparse, ksvd, omp

# Each image's file in Set12, and the PSNR of the paper's K-SVD at σ 20, 25 and 50.
TABLE_1 = {
    "Barbara": ("09", 30.85, 29.55, 25.44),
    "Lena": ("08", 32.38, 31.32, 27.79),
    "Peppers": ("03", 30.80, 29.72, 26.10),
    "House": ("02", 33.16, 32.12, 28.08),
}


def with_mean(title: str, rows: list[dict[str, Any]]) -> Table:
    scored = [name for name, value in rows[0].items() if torch.is_tensor(value)]
    mean = {
        next(iter(rows[0])): "mean",
        **{n: torch.stack([r[n] for r in rows]).mean(0) for n in scored},
    }
    return Table(
        title, [{k: shown(v) if k in scored else v for k, v in r.items()} for r in [*rows, mean]]
    )


def denoising() -> Table:
    rows = []
    for name, (number, *published) in TABLE_1.items():
        clean = grey(harness.public_data() / f"set12/{number}.png")
        for sigma, psnr in zip((20, 25, 50), published, strict=True):
            noisy = with_noise(clean, sigma)
            ours = partial(denoise_sparse, noisy, noise_std=sigma / 255)
            results = {
                '`criterion="mse"`': ours(criterion="mse"),
                "`refine=False`": ours(refine=False),
                "default": ours(),
            }
            scores = {method: quality(image, clean) for method, image in results.items()}
            rows.append({"image": name, "σ": sigma, "paper's K-SVD": f"{psnr:.2f}", **scores})
    return with_mean("Denoising", rows)


def speed() -> Table:
    sigma = 25 / 255
    noisy = with_noise(grey(harness.public_data() / "set12/08.png"), 25)
    patches = noisy.unfold(0, 8, 1).unfold(1, 8, 1).reshape(-1, 64)
    patches = patches - patches.mean(1, True)
    atoms, tolerance = ksvd(patches[::5], noise_std=sigma), 64 * (1.15 * sigma) ** 2
    columns = [np.asfortranarray(t.numpy().T) for t in (patches, atoms)]
    calls = {
        "omp": partial(omp, patches, atoms, tolerance=tolerance, max_atoms=32),
        "spams.omp": partial(
            spams.omp, *columns, eps=tolerance, L=32, numThreads=torch.get_num_threads()
        ),
    }
    used = calls["omp"]().count_nonzero(), calls["spams.omp"]().nnz
    assert abs(used[0] / used[1] - 1) < 0.05, f"the two use {used} atoms"
    title = "Milliseconds for the 255,025 patches of Lena at σ 25"
    return Table(title, [interleaved(calls)])


def run() -> Report:
    return Report([speed(), denoising()])
