"""Both denoisers on volumes, beside the bm4d package and scikit-image.

Cells are SSIM / PSNR in dB, on 64³ crops of a T1-weighted MRI by Chris Rorden, scaled to 0-1, with
one seeded draw of noise. Rician noise is that of a scanner's magnitude image. The 3-D methods'
constants were chosen on other scans. Ours are blind, and bm4d is given σ. scikit-image's
`denoise_tv_chambolle` gets, for each of the two scores, the best of twelve weights from 0.2σ to
1.3σ. Times are medians of interleaved turns.
"""

from functools import partial

import bm4d
import nibabel
import torch
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from benchmarks import harness
from benchmarks.harness import Report, quality, shown
from mssim_torch.check.report import Table
from mssim_torch.check.timing import interleaved
from mssim_torch.restore import denoise_sparse, denoise_tv

SIDE = 64


def crops() -> dict[str, Tensor]:
    scan = torch.tensor(nibabel.load(harness.public_data() / "volumes/chris_t1.nii.gz").get_fdata())
    scan = (scan / scan.max()).float()
    middle = [slice((length - SIDE) // 2, (length + SIDE) // 2) for length in scan.shape]
    return {"centre": scan[tuple(middle)], "skull and air": scan[:SIDE, middle[1], middle[2]]}


def with_noise(clean: Tensor, kind: str, sigma: float) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    real, imaginary = sigma * torch.randn(2, *clean.shape, generator=generator)
    return clean + real if kind == "white" else (clean + real).hypot(imaginary)


def row(clean: Tensor, noisy: Tensor, sigma: float) -> dict[str, str]:
    def score(result: object) -> Tensor:
        return quality(torch.as_tensor(result).reshape(1, 1, *clean.shape), clean[None, None])

    weights = [tenths / 10 * sigma for tenths in range(2, 14)]
    peers = [score(denoise_tv_chambolle(noisy.numpy(), weight)) for weight in weights]
    scores = {
        "scikit-image": torch.stack(peers).amax(0),
        "`denoise_tv`": score(denoise_tv(noisy[None, None])),
        "bm4d": score(bm4d.bm4d(noisy.numpy(), sigma)),
        "`denoise_sparse`": score(denoise_sparse(noisy[None, None])),
    }
    return {name: shown(each) for name, each in scores.items()}


def speed(clean: Tensor) -> dict[str, float]:
    noisy = with_noise(clean, "white", 0.05)
    calls = {
        "scikit-image": partial(denoise_tv_chambolle, noisy.numpy(), 0.03),
        "`denoise_tv`": partial(denoise_tv, noisy[None, None]),
        "bm4d": partial(bm4d.bm4d, noisy.numpy(), 0.05),
        "`denoise_sparse`": partial(denoise_sparse, noisy[None, None]),
    }
    return interleaved(calls, rounds=3, patience=10)


def run() -> Report:
    volumes = crops()
    cases = [(name, kind, 0.05) for name in volumes for kind in ("white", "Rician")]
    cases += [("centre", "white", 0.02), ("centre", "Rician", 0.1)]
    rows = [
        {
            "crop": name,
            "noise": f"{kind}, σ {sigma}",
            **row(volumes[name], with_noise(volumes[name], kind, sigma), sigma),
        }
        for name, kind, sigma in cases
    ]
    return Report([Table("Quality", rows), Table("Milliseconds", [speed(volumes["centre"])])])
