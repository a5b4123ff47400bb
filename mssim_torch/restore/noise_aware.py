"""`restore_tv` for a known level of noise, by the means of `denoise_tv`.

1. A pilot is found with squared errors and plain TV.
2. TV is lowered across the pilot's edges, and takes in the diagonals.
3. SSIM is taken about a smooth background, with constants that lie well above the noise. It then
   holds dark and bright areas alike, and does not cling to the noise in flat ones.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional.options import Keywords
from mssim_torch.kernels.smoothing import smooth
from mssim_torch.restore.convolution import Convolution, kernel_of
from mssim_torch.restore.images import Progress
from mssim_torch.restore.operators import Blur, Downsample
from mssim_torch.restore.patches import in_tiles
from mssim_torch.restore.solvers import (
    Degradation,
    Fidelity,
    Outcome,
    Penalty,
    edge_weights,
    follow,
    proximal_gradient,
)

# For images divided by their range. Chosen on crops of LIVE's references and of photographs.
_LEAST_NOISE = 0.002
_GROWTH = 0.4  # α grows as σ to the power of 1 plus this
_PILOT_WEIGHT = 0.6
_PILOT_ITERATIONS = 40
_WEIGHT = 1.0
_EDGE = 0.003  # the squared slope from which TV is lowered, over σ
_REACH = 1.5  # the σ of the blur over which slopes are averaged
_LEAST_K = 0.2
_K_OVER_NOISE = 3.0
_PILOT_TOLERANCE = 1e-4
_TILE = 768  # pixels a side of the result, which bounds the memory
_MARGIN = 24  # by which tiles overlap, beyond the kernel's size


class Budget(NamedTuple):
    iterations: int
    tolerance: float
    backend: str


class _SolvedTile(NamedTuple):
    values: int
    energy: Tensor
    converged: Tensor


def restored_for_noise(
    degrade: Degradation,
    start: Tensor | None,
    noise: Tensor,
    options: Keywords | None,
    budget: Budget,
    progress: Progress,
) -> Outcome:
    """`noise` is each image's σ, and `options` SSIM's or None for squared errors.

    Only our own operators are known to be local, so only they are solved in tiles.
    """
    operator = degrade.operator
    y = degrade.observed
    if start is not None or not isinstance(operator, Blur | Downsample | None):
        start = degrade.first_guess() if start is None else start
        return _solve(degrade, start, noise, options, budget, progress)
    kernel = kernel_of("operator", operator, y.shape[2:]) if isinstance(operator, Blur) else None
    tiles: list[_SolvedTile] = []

    def solve_tile(stack: Tensor, advance: Progress) -> Tensor:
        own = replace(degrade, observed=stack[0], known=stack[1] > 0 if len(stack) > 1 else None)
        if kernel is None:
            outcome = _solve(own, own.first_guess(), noise, options, budget, advance)
            image = outcome.image
        else:  # the scene goes on beyond the image
            blur = Convolution(kernel, own.observed)
            own = replace(own, operator=blur)
            outcome = _solve(own, blur.canvas(own.observed), noise, options, budget, advance)
            image = blur.cropped(outcome.image)
        tiles.append(_SolvedTile(image.numel(), outcome.energy, outcome.converged))
        return image

    # The mask is stacked under the images, so that both are cut into the same tiles.
    stack = y[None] if degrade.known is None else torch.stack([y, degrade.known.expand_as(y).to(y)])
    scale = operator.factor if isinstance(operator, Downsample) else 1
    margin = _MARGIN + (0 if kernel is None else max(kernel.shape))
    image = in_tiles(solve_tile, stack, max(_TILE // scale, _MARGIN), margin, progress, scale)
    converged = torch.stack([tile.converged for tile in tiles]).all(0)
    return Outcome(image, _mean_energy(tiles), converged)


def _mean_energy(tiles: list[_SolvedTile]) -> Tensor:
    """Each tile keeps its last energy once it has stopped."""
    longest = max(len(tile.energy) for tile in tiles)
    iterations = torch.arange(longest, device=tiles[0].energy.device)
    values = sum(tile.values for tile in tiles)
    parts = [
        tile.energy[iterations.clamp_max(len(tile.energy) - 1)] * (tile.values / values)
        for tile in tiles
    ]
    return torch.stack(parts).sum(0)


def _solve(
    degrade: Degradation,
    start: Tensor,
    noise: Tensor,
    options: Keywords | None,
    budget: Budget,
    progress: Progress,
) -> Outcome:
    """The three steps at the top of this file."""
    y = degrade.observed
    backend = budget.backend
    noise = noise.clamp_min(_LEAST_NOISE)
    alpha = noise * (10 * noise) ** _GROWTH * _noise_gain(degrade, start).sqrt()
    alpha /= y.shape[1] ** 0.25  # channels share their edges, where their noise averages out
    squares = Fidelity(y, degrade, None)
    iterates = proximal_gradient(start, squares, Penalty(_PILOT_WEIGHT * alpha), 1.0, backend)
    pilot = follow(iterates, _PILOT_ITERATIONS, _PILOT_TOLERANCE, None).image

    edges = edge_weights(pilot / noise.sqrt().view(-1, 1, 1, 1), _EDGE, _REACH, backend)
    if options is None:
        iterates = proximal_gradient(pilot, squares, Penalty(_WEIGHT * alpha, edges), 1.0, backend)
    else:
        k = (_K_OVER_NOISE * noise).clamp_min(_LEAST_K)
        curvature = 2 / k**2  # of 1 - SSIM where the image is flat, against that of the squares
        background = smooth(y, 3.0, backend)
        options = {**options, "data_range": k, "k": (1.0, 1.0)}
        fidelity = Fidelity(y - background, lambda x: degrade(x) - background, options)
        penalty = Penalty(_WEIGHT * alpha * curvature, edges)
        iterates = proximal_gradient(pilot, fidelity, penalty, curvature, backend)
    return follow(iterates, budget.iterations, budget.tolerance, progress)


def _noise_gain(degrade: Degradation, start: Tensor) -> Tensor:
    """For each image, how hard noise of σ 1 in y pulls at a pixel of x. TV must outweigh that."""
    y = degrade.observed
    generator = torch.Generator().manual_seed(0)
    draw = torch.randn(y.shape[1:], generator=generator, dtype=y.dtype, device="cpu").to(y.device)
    noisy = degrade(start) + draw
    _, gradient = Fidelity(noisy, degrade, None).value_and_gradient(start)
    pull = gradient.mul(start[0].numel()).square_().mean((1, 2, 3)).sqrt_()
    return pull.clamp_min_(1e-6)
