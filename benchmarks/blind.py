"""Blind denoising of detailed pictures, and of noise that is not plain.

Nothing here was used to fit the noise estimate's network, except scikit-image's three textures. Its
design and constants were chosen while looking at the part marked "chosen on": those textures, the
made-up pictures, and every other photograph of each set. A *crop* is the 128² of a photograph that
has the most fine detail. Whole photographs are cut to their central 384² to save time. Noise is one
seeded draw, unclipped unless it goes through a file. Figures are PSNR in dB.

After a look at the rest, the caution with blotchy noise was added for Set14's zebra, and three
references were set apart as *grainy*: Set14's face and pepper, and IVC's pimen. They hold white
noise of their own, of σ 3 to 8. A blind denoiser removes it, and is then scored against it.
The correction for texture in linear light was chosen on all the photographs.
"""

import io
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from scipy import ndimage
from skimage import data
from torch import Tensor

from benchmarks import harness, pictures
from benchmarks.harness import Report, with_noise
from mssim_torch.check.report import Table
from mssim_torch.io.read import read
from mssim_torch.restore import denoise_sparse, denoise_tv, estimate_noise_model

SETS = {
    "Set12": "set12/*.png",
    "Set14": "set14/*.png",
    "McMaster": "mcmaster/*.png",
    "LIVE": "live/reference/*.png",
    "IVC": "ivc/?????.png",
}
SIGMAS = 2, 4, 8
GRAINY = "Set14 face", "Set14 pepper", "IVC pimen"
CROP, LARGEST = 128, 384


class Picture(NamedTuple):
    name: str
    clean: Tensor
    is_held_out: bool

    def part(self) -> str:
        if self.name.startswith(GRAINY):
            return "grainy"
        return "the rest" if self.is_held_out else "chosen on"


def psnr(image: Tensor, clean: Tensor) -> float:
    return -10 * float((image - clean).square().mean().clamp(min=1e-10).log10())


def middle(image: Tensor, side: int) -> Tensor:
    top, left = (max(length - side, 0) // 2 for length in image.shape[1:])
    return image[:, top : top + side, left : left + side]


def busiest(image: Tensor) -> Tensor:
    """The crop whose calm pixels are least calm."""
    detail = (image.diff(dim=1).diff(dim=2).abs().mean(0) + 0.004).log()
    scores = F.avg_pool2d(detail[None], CROP - 1, 16)[0]
    top, left = (16 * index for index in divmod(int(scores.argmax()), scores.shape[1]))
    return image[:, top : top + CROP, left : left + CROP]


def gallery() -> list[Picture]:
    found = [Picture(name, image, False) for name, image in pictures.made_up().items()]
    for name in ("brick", "grass", "gravel"):
        texture = torch.tensor(getattr(data, name)())[None] / 255
        found.append(Picture(name, middle(texture, 256), False))
    for title, pattern in SETS.items():
        for index, path in enumerate(sorted(harness.public_data().glob(pattern))):
            image, name = read(path).tensor(), f"{title} {path.stem}"
            found.append(Picture(name, middle(image, LARGEST), index % 2 == 1))
            found.append(Picture(f"{name}, crop", busiest(image), index % 2 == 1))
    return found


class Outcome(NamedTuple):
    """Gains in dB. For a clean picture, which has nothing to gain, the PSNR itself."""

    picture: Picture
    tv: float
    sparse: float
    told: float  # `denoise_sparse` given σ
    is_doubtful: bool


def outcome(picture: Picture, sigma: float) -> Outcome:
    noisy = with_noise(picture.clean, sigma)
    before = psnr(noisy, picture.clean) if sigma else 0
    model = estimate_noise_model(noisy)
    results = [
        denoise_tv(noisy, noise_model=model),
        denoise_sparse(noisy, noise_model=model),
        denoise_sparse(noisy, noise_std=sigma / 255),
    ]
    tv, sparse, told = (psnr(result, picture.clean) - before for result in results)
    return Outcome(picture, tv, sparse, told, model.doubtful)


def summary(sigma: float, part: str, outcomes: list[Outcome]) -> dict[str, Any]:
    row: dict[str, Any] = {"σ": sigma, "part": f"{part} ({len(outcomes)})"}
    for method in ("tv", "sparse"):
        values = [getattr(each, method) for each in outcomes]
        worst = outcomes[int(np.argmin(values))].picture.name
        typical = f"{np.mean(values):+.2f}" if sigma else f"median {np.median(values):.1f}"
        row[f"`denoise_{method}`"] = f"{typical}, at worst {min(values):.1f} ({worst})"
    if sigma:
        row["`denoise_sparse`, told σ"] = f"{np.mean([each.told for each in outcomes]):+.2f}"
    return row | {"doubtful": sum(each.is_doubtful for each in outcomes)}


def white_noise_rows(found: list[Picture], sigma: float) -> list[dict[str, Any]]:
    outcomes = [outcome(picture, sigma) for picture in found]
    return [
        summary(sigma, part, [each for each in outcomes if each.picture.part() == part])
        for part in ("chosen on", "the rest", "grainy")
    ]


def _seeded() -> np.random.Generator:
    return np.random.default_rng(0)


def through_jpeg(clean: Tensor, quality: int) -> tuple[Tensor, Tensor]:
    """σ 25 saved as JPEG, and the best that any `noise_std` makes of it."""
    file = io.BytesIO()
    pixels = (255 * with_noise(clean, 25)).round().clamp(0, 255).byte()
    Image.fromarray(pixels.movedim(0, -1).numpy()).save(file, "JPEG", quality=quality)
    noisy = torch.tensor(np.array(Image.open(file))).movedim(-1, 0) / 255
    results = [denoise_sparse(noisy, noise_std=level / 255) for level in (22, 26, 30, 35)]
    return noisy, max(results, key=lambda result: psnr(result, clean))


def by_logarithm(noisy: Tensor, factors: Tensor) -> Tensor:
    """Denoise the logarithm, told the mean and σ of that of the factors."""
    logarithms = factors.clamp(min=0.05).log()
    darkest = 1 / 255
    plain = (noisy.clamp(min=0) + darkest).log() - logarithms.mean()
    return denoise_sparse(plain, noise_std=float(logarithms.std())).exp() - darkest


def multiplied(clean: Tensor, looks: int | None) -> tuple[Tensor, Tensor]:
    """Speckle of that many looks, or Gaussian noise of 30%."""
    draws = (
        _seeded().gamma(looks, 1 / looks, clean.shape)
        if looks
        else _seeded().normal(1, 0.3, clean.shape)
    )
    factors = torch.tensor(draws).float()
    return clean * factors, by_logarithm(clean * factors, factors)


def with_outliers(
    clean: Tensor, share: float, values: tuple[float, ...], is_told: bool
) -> tuple[Tensor, Tensor]:
    """On top of σ 10. The rival puts the 3×3 median at the outliers, and is told σ.

    Either it is told their places too, or it takes the best of some distances from the median.
    """
    random = _seeded()
    is_hit = torch.tensor(random.random(clean.shape) < share)
    stuck = torch.tensor(random.choice(values, clean.shape)).float()
    noisy = with_noise(clean, 10).clamp(0, 1).where(~is_hit, stuck)
    medians = torch.tensor(ndimage.median_filter(noisy, (1, 3, 3)))
    marks = [is_hit] if is_told else [(noisy - medians).abs() > far for far in (0.15, 0.22, 0.3)]
    results = [denoise_sparse(medians.where(each, noisy), noise_std=10 / 255) for each in marks]
    return noisy, max(results, key=lambda result: psnr(result, clean))


Spoil = Callable[[Tensor], tuple[Tensor, Tensor]]  # to a noisy picture and a rival's result
OTHER_NOISE: dict[str, tuple[Spoil, str]] = {
    "σ 25 as JPEG of quality 90": (lambda x: through_jpeg(x, 90), "the best `noise_std`"),
    "σ 25 as JPEG of quality 95": (lambda x: through_jpeg(x, 95), "the best `noise_std`"),
    "σ 25 as JPEG of quality 98": (lambda x: through_jpeg(x, 98), "the best `noise_std`"),
    "multiplicative, 30%": (lambda x: multiplied(x, None), "the logarithm"),
    "speckle of four looks": (lambda x: multiplied(x, 4), "the logarithm"),
}
for kind, share, values in (("0.2% hot pixels", 0.002, (1,)), ("5% salt and pepper", 0.05, (0, 1))):
    found_out = partial(with_outliers, share=share, values=values, is_told=False)
    OTHER_NOISE[kind] = found_out, "a median at the outliers"
    OTHER_NOISE[f"{kind}, again"] = partial(found_out, is_told=True), "a median at the true places"


def other_noise_row(kind: str, cleans: list[Tensor]) -> dict[str, Any]:
    spoil, rival = OTHER_NOISE[kind]
    scores = []
    for clean in cleans:
        if len(clean) == 3 or "JPEG" not in kind:
            noisy, theirs = spoil(clean)
            results = noisy, denoise_tv(noisy), denoise_sparse(noisy), theirs
            scores.append([psnr(result, clean) for result in results])
    before, tv, sparse, rivals = np.array(scores).T
    return {
        "noise": f"{kind} ({len(scores)})",
        "input": before.mean(),
        "`denoise_tv`": tv.mean(),
        "`denoise_sparse`": sparse.mean(),
        "`denoise_sparse` after": f"{rival}: {rivals.mean():.2f}",
        "blind less that, at worst": f"{(sparse - rivals).min():+.2f}",
    }


def run() -> Report:
    found = gallery()
    whole = [each.clean for each in found if each.is_held_out and "crop" not in each.name]
    cleans = [middle(image, 192) for image in whole[::3]]
    noisy = [row for sigma in SIGMAS for row in white_noise_rows(found, sigma)]
    return Report(
        [
            Table("Gain on white noise", noisy),
            Table("Clean pictures against themselves", white_noise_rows(found, 0)),
            Table(
                "Other noise, on 192² of the rest",
                [other_noise_row(kind, cleans) for kind in OTHER_NOISE],
            ),
        ]
    )
