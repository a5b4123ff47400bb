"""`restore_tv` without `alpha`: the objective of `noise_aware.py`, under a degradation H."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional.options import Keywords
from mssim_torch.restore.blur_kernel import kernel_of
from mssim_torch.restore.canvas import Canvas
from mssim_torch.restore.images import Progress, part_of
from mssim_torch.restore.light import finished, first_scene, light_of
from mssim_torch.restore.noise_aware import Tuning, posed
from mssim_torch.restore.operators import Blur, Downsample
from mssim_torch.restore.patches import in_tiles
from mssim_torch.restore.scaling import Job
from mssim_torch.restore.solvers import (
    Degradation,
    Fidelity,
    Outcome,
    follow,
    proximal_gradient,
)
from mssim_torch.runtime.tensors import spread

# Chosen on crops of LIVE's references and of photographs.
_LEAST_NOISE = 0.002  # of the range
_TILES = {2: 768, 3: 128}  # pixels a side of the result, which bounds the memory
_MARGIN = 24  # by which tiles overlap, beyond the kernel's size
# Under an H:
_GROWTH = 0.4  # TV's weight in units of the noise grows as σ to this power
_WEIGHT = 1.2
_PILOT_WEIGHT = 0.7
_SURE_EDGES = 0.055  # with less σ than this share of the range, ringing would pass for edges
_LEAST_UNIT = 0.07  # SSIM's, as a share of the range


class Effort(NamedTuple):
    options: Keywords
    fits_squares: bool
    iterations: int
    tolerance: float


def restored_for_noise(
    jobs: list[Job], degrade: Degradation, start: Tensor | None, effort: Effort, progress: Progress
) -> Outcome:
    """Only our own operators are known to be local, so only they are solved in tiles."""
    operator = degrade.operator
    y = torch.stack([job.image for job in jobs])
    levels = torch.stack([job.felt_levels(operator is not None) for job in jobs])
    peaks = levels.new_tensor([job.peak for job in jobs])[:, None]
    levels = levels.maximum(_LEAST_NOISE * peaks)
    if start is not None and start.shape[1] != y.shape[1]:
        levels = levels.square().mean(1, True).sqrt()
    shares = (levels / peaks).square().mean(1, True).sqrt()
    unit, share = (spread(each.to(y.dtype).to(y.device), y) for each in (levels, shares))
    y /= unit
    degrade = replace(degrade, unit=unit, observed=y)
    if start is not None or not isinstance(operator, Blur | Downsample | None):
        start = degrade.first_guess() if start is None else start / unit
        outcome = _solve(degrade, start, share, effort, progress)
        return outcome._replace(image=outcome.image * unit)
    outcomes = []
    for job in jobs:
        own = slice(job.number, job.number + 1)
        known = None if degrade.known is None else degrade.known.expand_as(y)[own]
        alone = Degradation(operator, unit[own], y[own], known)
        advance = part_of(progress, job.number, len(jobs))
        outcomes.append(_in_tiles(job, alone, share[own], effort, advance))
    images, _, converged = zip(*outcomes, strict=True)
    return Outcome(torch.cat(images), torch.cat(_energies(outcomes), 1), torch.cat(converged))


def _in_tiles(
    job: Job, degrade: Degradation, share: Tensor, effort: Effort, progress: Progress
) -> Outcome:
    """One image, under one of our own operators. The result is in the image's units again."""
    operator, y, unit = degrade.operator, degrade.observed, degrade.unit
    kernel = kernel_of("operator", operator, y.shape[2:]) if isinstance(operator, Blur) else None
    light = None if kernel is None else light_of(job, kernel, float(unit.mean()))
    tiles: list[Outcome] = []

    def solve_tile(stack: Tensor, advance: Progress) -> Tensor:
        own = replace(degrade, observed=stack[0], known=stack[1] > 0 if len(stack) > 1 else None)
        start = own.first_guess()
        if kernel is not None:
            canvas = Canvas(kernel, start)
            own = replace(own, operator=canvas.blurred)
            start = canvas.around(start)
        if light:
            is_clipped = own.observed >= light.least_clipped / unit
            own = replace(own, is_clipped=is_clipped)
            start = first_scene(canvas, own.observed, is_clipped)
        outcome = _solve(own, start, share, effort, advance)
        image = outcome.image if kernel is None else canvas.cropped(outcome.image)
        tiles.append(outcome._replace(image=image.new_zeros(()).expand_as(image)))  # for its size
        return image

    # The mask is stacked under the images, so that both are cut into the same tiles.
    stack = y[None] if degrade.known is None else torch.stack([y, degrade.known.to(y)])
    dims = y.dim() - 2
    scale = operator.factor if isinstance(operator, Downsample) else 1
    margin = _MARGIN + (0 if kernel is None else max(kernel.shape))
    side = max(_TILES[dims] // scale, _MARGIN)
    image = in_tiles(solve_tile, stack, side, margin, progress, scale, dims) * unit
    if kernel is not None:
        image = finished(image, job.image, light, float(kernel.sum()))
    sizes = [tile.image.numel() for tile in tiles]
    parts = [each * (size / sum(sizes)) for each, size in zip(_energies(tiles), sizes, strict=True)]
    converged = torch.stack([tile.converged for tile in tiles]).all(0)
    return Outcome(image, torch.stack(parts).sum(0), converged)


def _energies(outcomes: list[Outcome]) -> list[Tensor]:
    """All of one length: each keeps its last energy once it has stopped."""
    longest = max(len(each.energy) for each in outcomes)
    iterations = torch.arange(longest, device=outcomes[0].energy.device)
    return [each.energy[iterations.clamp_max(len(each.energy) - 1)] for each in outcomes]


def _solve(
    degrade: Degradation, start: Tensor, share: Tensor, effort: Effort, progress: Progress
) -> Outcome:
    """`share` is each image's σ over its range."""
    operator = degrade.unless_identity(start)
    tuning = Tuning((10 * share) ** 0.1)
    if operator is not None:
        weight = (10 * share) ** _GROWTH * spread(_noise_gain(degrade, start), start).sqrt()
        tuning = Tuning(
            weight=_WEIGHT * weight,
            pilot_weight=_PILOT_WEIGHT * weight,
            slopes=(share / _SURE_EDGES).sqrt(),
            unit=(_LEAST_UNIT / share).clamp_min(1),
        )
    terms = posed(degrade.observed, operator, start, tuning, effort.options, effort.fits_squares)
    return follow(proximal_gradient(*terms), effort.iterations, effort.tolerance, progress)


def _noise_gain(degrade: Degradation, start: Tensor) -> Tensor:
    """For each image, how hard noise of σ 1 in y pulls at a pixel of x. TV must outweigh that."""
    y = degrade.observed
    generator = torch.Generator().manual_seed(0)
    draw = torch.randn(y.shape[1:], generator=generator, dtype=y.dtype, device="cpu").to(y.device)
    noisy = degrade(start) + draw
    _, gradient = Fidelity(noisy, degrade, None).value_and_gradient(start)
    pull = gradient.mul(start[0].numel()).square_().flatten(1).mean(1).sqrt_()
    return pull.clamp_min_(1e-6)
