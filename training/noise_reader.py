"""Fit the network that reads an image's noise.

Its loss has four main parts:

- the error of the logarithm of each band's variance, which counts double if it is too high;
- that error at dark and bright pixels, for which the curve must reach beyond the blocks' means;
- the decibels that a Wiener filter with that variance would gain, and far more so those that it
  would lose, which are the *harm*;
- the likelihood of the level's error under the uncertainty that the network states.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.restore import bounds as spans
from mssim_torch.restore.noise import blocks
from mssim_torch.restore.noise.cues import Cues, cues_of
from mssim_torch.restore.noise.model import pixel_shares
from mssim_torch.restore.noise.reader import Jury, Reader
from training import noises
from training.fitting import fit, in_parallel
from training.noises import STEP

IMAGES = 20_000
STEPS = 16_000
BATCH = 32
BLOCKS = 80  # of each image
# A denoiser does best if it assumes this much more variance than a camera's noise has on average,
# in brightness and in colour. Chosen on a part of PolyU, which `benchmarks/real_noise.py` names.
_PROCESSED = (3.2, 8.0)
# As σ: what is not worth telling from no noise, and what a clean picture may lose unpunished.
_NEGLIGIBLE = 0.25 * STEP
_NEGLIGIBLE_IF_CLEAN = 1.2 * STEP
_SPARED_IF_CLEAN = 2.5 * STEP
# For each decibel.
_GAIN_WEIGHT = 0.15
_HARM_WEIGHT = 1.0
# A soft, clean picture looks much like a camera's with noise. Taking it for one does little harm.
_CLEAN_WEIGHT = 0.1
_HARM_ALLOWED = 0.2  # decibels
_PROBES = (0.02, 0.2, 0.5, 0.8, 0.95, 0.99, 0.998)  # quantiles of the clean pixels


class Planes(NamedTuple):
    """What the network sees of some planes, and the truth. Variances are in the cues' units."""

    cues: Tensor  # the three fields of `Cues`
    fine_power: Tensor
    brightness: Tensor
    scene: Tensor  # (planes, blocks, bands): the clean picture's power
    levels: Tensor  # (planes, blocks): the noise's variance, against its mean
    probes: Tensor  # (planes, probes): the brightness of some pixels
    probe_levels: Tensor  # the same there
    spectrum: Tensor  # (planes, bands): the mean variance
    is_processed: Tensor  # (planes,)
    is_main: Tensor  # the strongest axis of its image
    negligible: Tensor
    spared: Tensor
    is_white: Tensor
    is_even: Tensor


def planes_of(seed: int) -> Planes | None:
    """One random image's. None if it has too few blocks that are not flat."""
    random = np.random.default_rng(seed)
    example = noises.example(random, side=int(random.choice([64, 128, 128, 160, 192])))
    noisy, clean, noise = (
        torch.tensor(np.ascontiguousarray(each), dtype=torch.float32)[None]
        for each in (example.noisy, example.clean, example.noise)
    )
    bounds = spans.usual_bounds(noisy)
    pixels = blocks.cut(noisy).clamp(*bounds)
    varied = blocks.is_varied(pixels)
    if varied.sum() < 4:
        return None
    seen = blocks.described(pixels, bounds)
    axes = blocks.colour_axes(seen.detail)
    chosen = torch.from_numpy(np.resize(random.permutation(len(seen.detail)), BLOCKS))
    cues = Cues(*(field[:, chosen] for field in cues_of(seen, axes)))
    clean, noise = (blocks.cut(each)[varied][chosen] for each in (clean, noise))

    def band_powers(values: Tensor) -> Tensor:
        return (
            blocks.spectra(blocks.along(axes, values / bounds.span)).square() @ blocks.band_means()
        )

    def level_at(values: Tensor) -> Tensor:
        return (
            torch.tensor(example.curve(values.numpy())).float() if example.curve else 1 + 0 * values
        )

    levels = level_at(clean.mean((2, 3))).mean(1)
    probes = clean.mean(1).quantile(torch.tensor(_PROBES))
    black = blocks.black_level(bounds)
    spectrum = band_powers(noise).mean(1)
    if example.is_white:
        spectrum = (spectrum @ pixel_shares().float())[:, None].expand_as(spectrum)
    is_clean = not noise.any()
    ones = torch.ones(len(axes))
    return Planes(
        *cues,
        scene=band_powers(clean),
        levels=(levels / levels.mean()).expand(len(axes), -1),
        probes=((probes - black) / (bounds.high - black)).expand(len(axes), -1),
        probe_levels=(level_at(probes) / levels.mean()).expand(len(axes), -1),
        spectrum=spectrum,
        is_processed=ones * example.is_processed,
        is_main=torch.arange(len(axes)) == 0,
        negligible=ones * ((_NEGLIGIBLE_IF_CLEAN if is_clean else _NEGLIGIBLE) / bounds.span) ** 2,
        spared=ones * ((_SPARED_IF_CLEAN if is_clean else 2 * _NEGLIGIBLE) / bounds.span) ** 2,
        is_white=ones * example.is_white,
        is_even=ones * (example.curve is None),
    )


def loss_of(reader: Reader, planes: Planes) -> Tensor:
    reading = reader(Cues(planes.cues, planes.fine_power, planes.brightness))
    shares = pixel_shares().float()
    logarithms = reading.curve.at(planes.brightness)[..., None] + reading.spectrum[:, None]
    read = logarithms.clamp(max=2).exp()
    assumed = torch.where(planes.is_main, *_PROCESSED) ** planes.is_processed
    true = planes.levels[..., None] * planes.spectrum[:, None]
    errors = _log_ratio(read, true * assumed[:, None, None], planes.negligible[:, None, None])
    # Coarse bands hold few coefficients, but are where the eye sees noise.
    mismatch = _cost(errors).mean(1) @ (0.5 * shares + 0.5 / len(shares))

    at_probes = reading.curve.at(planes.probes).clamp(max=2).exp()
    wanted = planes.probe_levels * (assumed * (planes.spectrum @ shares))[:, None]
    curve_mismatch = _cost(_log_ratio(at_probes, wanted, planes.negligible[:, None])).mean(1)

    decibels = _decibels_lost(read / assumed[:, None, None], true, planes)
    outcome = _GAIN_WEIGHT * decibels + _HARM_WEIGHT * (decibels - _HARM_ALLOWED).relu()

    uncertainty = reading.uncertainty + 0.02
    surprise = (errors.detach().abs().mean(1) @ shares) / uncertainty + uncertainty.log()
    kinds = F.binary_cross_entropy_with_logits(
        torch.stack([reading.whiteness, reading.evenness]),
        torch.stack([planes.is_white, planes.is_even]),
    )
    importance = torch.where(planes.spectrum.any(1), 1.0, _CLEAN_WEIGHT)
    each = importance * (0.6 * mismatch + 0.25 * curve_mismatch) + outcome + 0.05 * surprise
    return each.mean() + 0.15 * kinds


def _log_ratio(read: Tensor, wanted: Tensor, negligible: Tensor) -> Tensor:
    return ((read + negligible) / (wanted + negligible)).log()


def _cost(errors: Tensor) -> Tensor:
    """Their size, rounded off at 0, and twice that for too high a reading."""
    return (errors**2 + 0.05**2).sqrt() + errors.relu()


def _decibels_lost(read: Tensor, true: Tensor, planes: Planes) -> Tensor:
    """By a Wiener filter for each block and band that believes the variance to be `read`."""
    shares = pixel_shares().float()
    kept = (1 - read / (planes.scene + true + 1e-12)).relu()
    after = ((1 - kept) ** 2 * planes.scene + kept**2 * true).mean(1) @ shares
    before = true.mean(1) @ shares
    return 10 / math.log(10) * _log_ratio(after, before, planes.spared)


def joined(parts: Sequence[Planes | None]) -> Planes:
    return Planes(*map(torch.cat, zip(*[part for part in parts if part], strict=True)))


def fitted_on(planes: Planes, steps: int, seed: int) -> Reader:
    def batch_loss(reader: Reader) -> Tensor:
        chosen = torch.randint(len(planes.cues), (BATCH,))
        return loss_of(reader, Planes(*(field[chosen] for field in planes)))

    return fit(Reader, batch_loss, steps, rate=6e-3, seed=seed)


def train(share: float) -> Jury:
    """`share` scales the examples and the steps."""
    planes = joined(in_parallel(planes_of, math.ceil(share * IMAGES)))
    jury = Jury()
    for seed in range(Jury.SIZE):
        jury.readers[seed] = fitted_on(planes, math.ceil(share * STEPS), seed)
    return jury
