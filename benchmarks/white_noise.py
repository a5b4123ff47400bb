"""Both denoisers on white noise, beside the bm3d package.

Cells are mean SSIM / PSNR in dB, with one seeded draw of unclipped noise. The denoisers' constants
were chosen on other images. The package is slow in colour, so it is run on the central 128² of each
McMaster image. For the whole images, CBM3D's published PSNR is 34.06, 31.66 and 28.51 (Zhang et
al., FFDNet). Times are medians of interleaved turns at σ 25; those for 12 megapixels are of a
process's one call.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from benchmarks import bm3d_peer, harness
from benchmarks.harness import Report, quality, shown, with_noise
from mssim_torch.check.report import Table, label
from mssim_torch.check.timing import interleaved
from mssim_torch.restore import denoise_sparse, denoise_tv

SIGMAS = 15, 25, 50


def mean(method: Callable[..., Tensor], images: list[Tensor], sigma: float, blind: bool) -> str:
    level = None if blind else sigma / 255
    found = [quality(method(with_noise(x, sigma), noise_std=level), x) for x in images]
    return shown(torch.stack(found).mean(0))


def table(title: str, images: list[Tensor], with_peer: bool, with_blind: bool) -> Table:
    rows = []
    for sigma in SIGMAS:
        row: dict[str, Any] = {"σ": sigma}
        if with_peer:
            row["bm3d"] = mean(bm3d_peer.denoise, images, sigma, blind=False)
        for method in (denoise_sparse, denoise_tv):
            name = f"`{method.__name__}`"
            row[name] = mean(method, images, sigma, blind=False)
            if with_blind:
                row[f"{name}, blind"] = mean(method, images, sigma, blind=True)
        rows.append(row)
    return Table(title, rows)


def speed(shape: tuple[int, ...]) -> dict[str, Any]:
    noisy, sigma = with_noise(harness.photo_pair(shape)[1], 25), 25 / 255
    pixels = noisy.movedim(0, -1).contiguous().numpy()
    quick = {
        "`denoise_tv`": partial(denoise_tv, noisy, noise_std=sigma),
        "`denoise_tv`, blind": partial(denoise_tv, noisy),
        "scikit-image": partial(denoise_tv_chambolle, pixels, 0.08, channel_axis=-1),
    }
    slow = {
        "`denoise_sparse`, blind": partial(denoise_sparse, noisy),
        "bm3d": partial(bm3d_peer.denoise_anew, noisy, sigma),
    }
    times = interleaved(quick) | interleaved(slow, rounds=3, patience=15)
    return {"shape": label(shape), **times}


def run() -> Report:
    grey, colour = map(harness.public_images, ("set12", "mcmaster"))
    centres = [image[:, 186:314, 186:314] for image in colour]
    large = [
        harness.whole_process(f"{name}(x)", (3, 3000, 4000))
        for name in ("denoise_tv", "denoise_sparse")
    ]
    return Report(
        [
            Table("Milliseconds", [speed((channels, 512, 512)) for channels in (1, 3)]),
            Table("12 megapixels", large),
            table("Set12", grey, with_peer=True, with_blind=True),
            table("McMaster", colour, with_peer=False, with_blind=True),
            table("The centres of McMaster", centres, with_peer=True, with_blind=False),
        ]
    )
