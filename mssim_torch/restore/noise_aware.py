"""The objective of `denoise_tv`, and of `restore_tv` where the noise sets its weights.

Images are in units of their noise. `docs/maths.md` states the objective.

1. A *pilot*, a first estimate, is found with squared errors and plain TV.
2. TV is lowered across the pilot's edges, and wherever SSIM holds less firmly.
3. SSIM is taken about a smooth background, with constants that lie above the noise. It then holds
   dark and bright areas alike, and does not cling to the noise in flat ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional.options import Keywords
from mssim_torch.kernels.smoothing import smooth
from mssim_torch.kernels.tv import TVSolver, differences
from mssim_torch.restore.solvers import Fidelity, Operator, follow, proximal_gradient
from mssim_torch.runtime.shards import constant_like


class _Settings(NamedTuple):
    """What differs between images and volumes, and under an H."""

    weight: float
    edge: float  # the squared slope from which a weight begins to fall
    reach: float  # the σ of the blur over which slopes are averaged
    c1: float = 4.5
    huber: float = 0.003
    rate: float = 0.115  # the solver's


# They were chosen on scikit-image's photographs, and those for volumes on the MNI152 template and
# on the anatomical scan that comes with nibabel.
_SETTINGS = {
    2: _Settings(weight=1.65, edge=0.055, reach=2.5),
    3: _Settings(weight=0.85, edge=0.07, reach=1.2),
}
_C2 = 9.0
_PILOT_WEIGHT = 0.45
_PILOT_STEPS = 12
_PILOT_ITERATIONS = 40  # under an H
_PILOT_TOLERANCE = 1e-4


class Tuning(NamedTuple):
    """Factors on the constants above. A tensor has one for each image, and all the images' axes."""

    weight: float | Tensor
    pilot_weight: float | Tensor = 1.0
    slopes: float | Tensor = 1.0  # of the pilot, by which its edges are told
    unit: float | Tensor = 1.0  # SSIM's range, under an H


def posed(
    z: Tensor,
    operator: Operator | None,
    start: Tensor,
    tuning: Tuning,
    options: Keywords,
    fits_squares: bool,
) -> tuple[Fidelity, TVSolver]:
    """The two terms for the observed z. The solver holds the image to go on from.

    Args:
        options: SSIM's window, and the backend.
        fits_squares: whether squared errors take SSIM's place.
    """
    channels = start.shape[1]
    dims = z.dim() - 2
    backend = options["backend"]
    settings = _SETTINGS[dims]
    if operator is not None:  # which takes many steps, and longer ones if both terms bend alike
        settings = settings._replace(reach=0.6 * settings.reach, c1=_C2, huber=0.0, rate=0.3)
    pilot_weight = _PILOT_WEIGHT * channels**0.5 * tuning.pilot_weight
    solver = TVSolver(
        start, 1.0, pilot_weight, offsets=_NEIGHBOURS[dims], rate=0.36, backend=backend
    )
    u = solver.image
    squares = Fidelity(z, operator, None)
    if operator is None:  # one proximal step solves it
        solver.target.copy_(z)
        solver.run(_PILOT_STEPS)
    else:
        iterates = proximal_gradient(squares, solver)
        u.copy_(follow(iterates, _PILOT_ITERATIONS, _PILOT_TOLERANCE, None).image)

    weights = _edge_weights(u, tuning.slopes, settings, backend)
    weights.mul_(settings.weight / 2 * channels**0.35 * tuning.weight)
    smoothing = settings.huber * channels
    # `denoise_tv` has too few steps to recover from a dual that is far too strong.
    kept = min(1 / tuning.weight, 1) if isinstance(tuning.weight, float) else 1
    if fits_squares:
        solver.restart(1.0, weights, smoothing, settings.rate, kept)
        return squares, solver

    # About this background, SSIM's luminance term holds the local mean as firmly as the detail.
    background = smooth(u if operator is None else z, 3.0, backend)
    # The step that SSIM allows where the image is flat. Its hold is the inverse of that.
    compliance: float | Tensor = (1 + _C2 * tuning.unit**2) / 2
    if operator is None:
        hold, own_compliance = _curvature(u - background, settings.c1, backend)
        weights.mul_(hold)
        # In texture SSIM's pull is too weak to undo the pilot's smoothing in a few steps, so those
        # start from the noisy image there.
        torch.lerp(z, u, hold.mul_(compliance), out=u)
        compliance = own_compliance
    else:  # the pilot's edges are not those that SSIM sees
        weights.div_(compliance)
    solver.restart(compliance, weights, smoothing, settings.rate, kept)
    options = {
        **options,
        "data_range": tuning.unit.flatten() if isinstance(tuning.unit, Tensor) else tuning.unit,
        "k": (math.sqrt(settings.c1), math.sqrt(_C2)),
        "padding": "replicate",
        "spatial_dims": dims,
    }
    return Fidelity(z - background, operator, options, background), solver


def _curvature(detail: Tensor, c1: float, backend: str) -> tuple[Tensor, Tensor]:
    """Twice that of SSIM's structure term at each pixel, and the step that both terms allow."""
    power = _over_channels(detail.square())
    moments = smooth(torch.cat([detail, power], 1), 1.5, backend)
    mean = moments[:, :-1].square_()
    variance = (moments[:, -1:] - _over_channels(mean)).clamp_min_(0)
    terms = torch.cat([variance.add_((1 + _C2) / 2), (mean.amin(1, True) + c1 / 2).div_(0.6)], 1)
    holds = smooth(terms.reciprocal_(), 1.5, backend)
    return holds[:, :1], holds.amax(1, True).reciprocal_()


# By the number of spatial axes: the offsets along each axis, and along the diagonals of two.
_NEIGHBOURS: dict[int, tuple[tuple[int, ...], ...]] = {
    2: ((0, 1), (1, 0), (1, 1), (1, -1)),
    3: (
        *((0, 0, 1), (0, 1, 0), (1, 0, 0)),
        *((0, 1, 1), (0, 1, -1), (1, 0, 1), (1, 0, -1), (1, 1, 0), (1, -1, 0)),
    ),
}


def _edge_weights(pilot: Tensor, gain: float | Tensor, settings: _Settings, backend: str) -> Tensor:
    """For each pixel and neighbour: at most about 1, and lower across edges than along them."""
    dims = pilot.dim() - 2
    offsets = _NEIGHBOURS[dims]
    slopes = _over_channels(differences(pilot, offsets).square_())[:, 0]
    is_diagonal = [sum(map(abs, offset)) > 1 for offset in offsets]
    factors = constant_like(
        tuple((4 if each else 1) / settings.edge for each in is_diagonal), slopes
    )
    factors = factors.view(-1, *[1] * dims) * gain**2
    edges = smooth(slopes.mul_(factors), settings.reach, backend).add_(1)
    overall = edges.mean(1, True).sqrt_()
    return torch.div(overall, edges, out=edges).sqrt_()


def _over_channels(values: Tensor) -> Tensor:
    return values if values.shape[1] == 1 else values.mean(1, True)
