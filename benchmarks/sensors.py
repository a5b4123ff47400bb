"""Denoising of mosaics, linear light and few photons.

Gains are in dB of PSNR, blind unless "told" the `SensorNoise`. Linear light is a photograph to the
power 2.2, with Poisson noise of 200 photons at white. The photographs are the central 384² of
McMaster and Set14, without the [grainy](blind.md) ones. The constants were chosen while looking at
these. Spots are Gaussians on a background of 0.2 photons; their sum is over where they exceed a
tenth of their peak, and both sums are shares of the noisy image's.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from benchmarks import harness
from benchmarks.blind import middle, psnr
from benchmarks.harness import Report
from mssim_torch.check.report import Table
from mssim_torch.io.read import read
from mssim_torch.restore import SensorNoise, denoise_sparse, denoise_tv

PHOTONS = 200
METHODS = {
    "`denoise_tv`": denoise_tv,
    "`denoise_sparse`": denoise_sparse,
    "`denoise_tv`, told": partial(denoise_tv, noise_model=SensorNoise(1 / PHOTONS)),
}


def counted(light: Tensor) -> Tensor:
    return torch.poisson(light, torch.Generator().manual_seed(0))


def bayer(scene: Tensor) -> Tensor:
    mosaic = scene[1:2].clone()
    mosaic[:, ::2, ::2] = scene[0, ::2, ::2]
    mosaic[:, 1::2, 1::2] = scene[2, 1::2, 1::2]
    return mosaic


VIEWS: dict[str, Callable[[Tensor], Tensor]] = {
    "Bayer mosaic": bayer,
    "one of its planes": lambda scene: scene[:1, ::2, ::2],
    "colour, every other pixel": lambda scene: scene[:, ::2, ::2],
}


def light_row(view: str, photographs: list[Tensor]) -> dict[str, object]:
    row: dict[str, object] = {"image": f"{view} ({len(photographs)})"}
    cleans = [VIEWS[view](photograph**2.2) for photograph in photographs]
    pairs = [(counted(PHOTONS * clean) / PHOTONS, clean) for clean in cleans]
    for name, method in METHODS.items():
        gains = [psnr(method(noisy), clean) - psnr(noisy, clean) for noisy, clean in pairs]
        row[name] = f"{np.mean(gains):+.2f}, at worst {min(gains):+.1f}"
    return row


def spots_row(peak: float, width: float) -> dict[str, object]:
    points = np.random.default_rng(0).random((256, 256)) < 0.001
    light = torch.tensor(ndimage.gaussian_filter(1.0 * points, width)).float()
    light *= peak * 2 * np.pi * width**2
    noisy = counted(light + 0.2)
    in_spots = light > 0.1 * peak
    row: dict[str, object] = {"peak, photons": peak, "σ, pixels": width}
    for method in (denoise_tv, denoise_sparse):
        result = method(noisy)
        whole, spots = result.sum() / noisy.sum(), result[in_spots].sum() / noisy[in_spots].sum()
        gain = psnr(result, light + 0.2) - psnr(noisy, light + 0.2)
        row[f"`{method.__name__}`"] = f"{gain:+.1f}; sum {whole:.3f}, of spots {spots:.3f}"
    return row


def run() -> Report:
    paths = [p for name in ("mcmaster", "set14") for p in (harness.public_data() / name).iterdir()]
    images = [read(p).tensor() for p in sorted(paths) if p.stem not in ("face", "pepper")]
    photographs = [middle(image, 384) for image in images if len(image) == 3]
    spots = (2, 3.0), (3, 2.0), (5, 1.2), (10, 1.5), (40, 2.0)
    return Report(
        [
            Table("Linear light", [light_row(view, photographs) for view in VIEWS]),
            Table("Spots on 0.2 photons", [spots_row(*each) for each in spots]),
        ]
    )
