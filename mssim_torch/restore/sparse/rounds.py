"""The solver that deblurring, inpainting and upscaling share: half-quadratic splitting.

    for each of some falling levels t:
        x = the image near z that agrees with what was observed      (the problem's own step)
        z = x denoised, as if its errors were white noise of σ t

At a high level the denoiser settles the large shapes, and at a low one the detail. It is
`denoise_sparse` cut down to one pass over groups of similar patches. The last z is most of the
pilot that such a pass needs, and the dictionary and the groups serve for several rounds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.restore.channels import mixed, opponent_axes
from mssim_torch.restore.images import Progress
from mssim_torch.restore.sparse.denoise import Effort, first_atoms, learned, pilot_coder
from mssim_torch.restore.sparse.refine import LAYOUTS, NOISE_IN_GUIDE, Pass, filtered, matched

# From z and the level t to x.
Agreement = Callable[[Tensor, float], Tensor]

# Chosen on crops of LIVE's references and of scikit-image's `camera`.
_COLOUR = Pass(1, side=4, stride=4, group_size=48)
_VOLUME = Pass(1, side=4, stride=4, group_size=64, reach=5)
_ROUNDS_PER_MATCH = 3
_LEARNING_ROUNDS = (11, 6)  # from the end. Earlier, x has too little detail to learn atoms from.
_LEARNING_BATCHES = 4
_MOST_ATOMS = 10  # at low levels, more would double the time on a grainy picture and gain nothing
_NEW_IN_PILOT = 0.3  # the rest is the last z


class Schedule(NamedTuple):
    first: float  # level, in the image's units
    last: float
    rounds: int
    contrast: float  # the image's range, which sets SSIM's constant in the pursuit
    # The share of t that the pursuit takes for the noise. With None, x enters the pilot uncoded.
    coded_level: float | None
    grey: Pass = Pass(1, side=6, stride=5, group_size=48)  # for a single plane

    def starting_at(self, level: float) -> "Schedule":
        """With rounds added before the first, so that levels fall at the same pace from there."""
        pace = math.log(self.first / self.last) / (self.rounds - 1)
        added = math.ceil(math.log(level / self.first) / pace)
        return self._replace(first=level, rounds=self.rounds + added) if added > 0 else self

    def levels(self) -> list[float]:
        shares = [done / max(self.rounds - 1, 1) for done in range(self.rounds)]
        return [self.first * (self.last / self.first) ** share for share in shares]


def alternate(
    start: Tensor, agree: Agreement, schedule: Schedule, seed: int, backend: str, progress: Progress
) -> Tensor:
    """The last z, from a first one of shape `(C, H, W)` or `(C, D, H, W)`."""
    together = LAYOUTS[start.dim() - 1].together
    axes = opponent_axes(len(start))
    firsts = range(0, len(start), together)
    denoisers = [_Denoiser(schedule, Effort(_LEARNING_BATCHES, seed, backend)) for _ in firsts]
    z = start
    for done, level in enumerate(schedule.levels()):
        noisy = mixed(axes / level, agree(z, level)).split(together)
        last = mixed(axes / level, z).split(together)
        parts = zip(denoisers, noisy, last, strict=True)
        planes = [denoise(own, own_last, done, level) for denoise, own, own_last in parts]
        z = mixed(axes.T * level, torch.cat(planes))
        if progress:
            progress(done + 1, schedule.rounds)
    return z


class _Denoiser:
    """One pass in each round, for planes in units of the level. It keeps what rounds share."""

    _atoms: Tensor
    _corners: Tensor

    def __init__(self, schedule: Schedule, effort: Effort) -> None:
        self._schedule = schedule
        self._effort = effort

    def __call__(self, noisy: Tensor, last: Tensor, done: int, level: float) -> Tensor:
        backend = self._effort.backend
        dims = noisy.dim() - 1
        how = _VOLUME if dims == 3 else self._schedule.grey if len(noisy) == 1 else _COLOUR
        unit = self._schedule.coded_level
        new = self._coded(noisy, done, level, unit) if unit else noisy
        pilot = last.lerp(new, _NEW_IN_PILOT)
        if done % _ROUNDS_PER_MATCH == 0:
            self._corners = matched(pilot.lerp(noisy, NOISE_IN_GUIDE), how, backend)
        white = torch.eye(len(noisy) * how.side**dims, dtype=noisy.dtype, device=noisy.device)
        return filtered(noisy, pilot, self._corners, white, how, backend)

    def _coded(self, noisy: Tensor, done: int, level: float, unit: float) -> Tensor:
        if done == 0:
            self._atoms = first_atoms(noisy)
        if self._schedule.rounds - done in _LEARNING_ROUNDS:
            self._atoms = learned(noisy, True, self._effort, None)
        share = level / self._schedule.contrast
        coder = pilot_coder(self._atoms, share, self._effort.backend, _MOST_ATOMS)
        return coder.denoise(noisy / unit).mul_(unit)
