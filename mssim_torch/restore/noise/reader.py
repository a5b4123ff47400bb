"""A small network that reads a plane's noise from the cues of its blocks.

1. Each block's cues are encoded, and pooled into a view of the whole plane.
2. With that view, each block gives its own guess at the noise's level, and a weight for the guess.
3. A smooth curve of level against brightness is fitted through the guesses.
4. The weighted blocks give the spectrum, and how far off the level may be.

Three such readers were fitted apart, and their median counts, so that no slip of one decides. Each
was fitted so that too high a level costs far more than too low a one. Where the cues are
unclear, it therefore reads less noise. `training/noise_reader.py` has the details.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mssim_torch.restore.noise import cues
from mssim_torch.restore.noise.cues import Cues
from mssim_torch.restore.noise.model import FREQUENCIES, pixel_shares

_WIDTH = 48  # of each layer
_VIEWS = 3  # ways to weigh the blocks for the view of the plane
_BANDS = len(FREQUENCIES)
_STEEPEST = 2.2  # the curve's power, which is 2 for speckle


class Curve(NamedTuple):
    """For each plane: the logarithm of the noise's variance, as a function of brightness t.

        level + power · log(t - darkest + toe) + bend · t

    The power is 1 for shot noise and 2 for speckle. The bend is that of a camera's tone curve.
    """

    level: Tensor  # (planes, 1): at the typical terms
    factors: Tensor  # (planes, 2, 1): the power and the bend
    typical: Tensor  # (planes, 1, 2)
    darkest: Tensor  # (planes, 1): of the blocks
    brightest: Tensor
    toe: Tensor

    def at(self, brightness: Tensor) -> Tensor:
        """For `(planes, places)`."""
        terms = _terms(brightness, self.darkest, self.brightest, self.toe)
        return self.level + ((terms - self.typical) @ self.factors)[..., 0]


class Reading(NamedTuple):
    """For each plane, in logarithms of variances."""

    curve: Curve
    spectrum: Tensor  # (planes, bands): each band against a pixel
    uncertainty: Tensor  # (planes,): the error to expect of the level
    whiteness: Tensor  # (planes,): a logit, for that the spectrum is flat
    evenness: Tensor  # and for that the curve is


class _Expected(NamedTuple):
    """For each plane: what its curve is like, as far as the network can tell without a fit."""

    power: Tensor
    stiffness: Tensor  # (planes, 2): a logarithm of how surely the power is that, and the bend 0
    log_toe: Tensor


class Reader(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encode = nn.Sequential(
            nn.Linear(cues.COUNT, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU()
        )
        self.attend = nn.Linear(_WIDTH, _VIEWS)
        self.view = _two_layers((_VIEWS + 1) * _WIDTH, _WIDTH)
        self.revise = nn.Linear(_WIDTH, _WIDTH)
        # Both of these see the cues themselves too, so that plain cases need no detour.
        self.guess = nn.Linear(_WIDTH + cues.COUNT, 2)
        self.conclude = _two_layers(2 * _WIDTH + cues.COUNT, _BANDS + 7)

    def forward(self, cues: Cues) -> Reading:
        """The four steps at the top of this file."""
        encoded = self.encode(cues.values)
        views = self.attend(encoded).softmax(1).mT @ encoded
        view = self.view(torch.cat([views.flatten(1), encoded.mean(1)], 1))
        revised = nn.functional.silu(self.revise(encoded) + view[:, None])
        seen = torch.cat([revised, cues.values], 2)
        offsets, logits = self.guess(seen).unbind(2)
        weights = logits.softmax(1)

        conclusions = self.conclude(torch.cat([(weights[:, None] @ seen)[:, 0], view], 1))
        spectrum, stiffness, scalars = conclusions.split([_BANDS, 2, 5], 1)
        uncertainty, whiteness, evenness, toe, law = scalars.unbind(1)
        spectrum = spectrum * (-whiteness).sigmoid()[:, None]
        spectrum = spectrum - (spectrum.exp() @ pixel_shares().float()).log()[:, None]
        guesses = cues.fine_power + offsets
        expected = _Expected(power=1 + law.tanh(), stiffness=stiffness, log_toe=toe)
        curve = _fitted(cues.brightness, guesses, weights, expected)
        curve = curve._replace(factors=curve.factors * (-evenness).sigmoid()[:, None, None])
        return Reading(curve, spectrum, nn.functional.softplus(uncertainty), whiteness, evenness)


class Verdict(NamedTuple):
    """The median of several readings."""

    curves: list[Curve]
    spectrum: Tensor
    uncertainty: Tensor
    whiteness: Tensor

    def level_at(self, brightness: Tensor) -> Tensor:
        """The variance for `(planes, places)`."""
        return _median([curve.at(brightness) for curve in self.curves]).exp()


class Jury(nn.Module):
    SIZE = 3

    def __init__(self) -> None:
        super().__init__()
        self.readers = nn.ModuleList(Reader() for _ in range(self.SIZE))

    def forward(self, cues: Cues) -> Verdict:
        readings: list[Reading] = [reader(cues) for reader in self.readers]
        return Verdict(
            curves=[each.curve for each in readings],
            spectrum=_median([each.spectrum for each in readings]),
            uncertainty=_median([each.uncertainty for each in readings]),
            whiteness=_median([each.whiteness for each in readings]),
        )


def _median(values: list[Tensor]) -> Tensor:
    """By sorting, since torch's own counts as nondeterministic."""
    return torch.stack(values).sort(0).values[len(values) // 2]


def _two_layers(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, outputs))


def _terms(brightness: Tensor, darkest: Tensor, brightest: Tensor, toe: Tensor) -> Tensor:
    """Beyond the blocks that were seen, only the logarithm goes on, and below them not far."""
    light = (brightness - darkest + toe).maximum(toe / 5)
    return torch.stack([light.log(), brightness.clamp(darkest, brightest)], 2)


def _fitted(brightness: Tensor, guesses: Tensor, weights: Tensor, expected: _Expected) -> Curve:
    """Weighted least squares, with each factor drawn towards what is expected."""
    darkest = brightness.amin(1, True)
    brightest = brightness.amax(1, True)
    toe = (darkest + 0.01) * expected.log_toe.clamp(-4, 4).exp()[:, None]
    terms = _terms(brightness, darkest, brightest, toe)
    typical = weights[:, None] @ terms
    level = (weights * guesses).sum(1, keepdim=True)
    weighted = ((terms - typical) * weights[..., None]).mT
    ridge = 2e-3 * expected.stiffness.clamp(-4, 8).exp()
    system = weighted @ (terms - typical) + ridge.diag_embed()
    unexplained = guesses - level - expected.power[:, None] * (terms - typical)[..., 0]
    excess, bend = torch.linalg.solve(system, weighted @ unexplained[..., None]).unbind(1)
    power = expected.power[:, None] + excess
    factors = torch.stack([power.clamp(-_STEEPEST, _STEEPEST), bend], 1)
    return Curve(level, factors, typical, darkest, brightest, toe)
