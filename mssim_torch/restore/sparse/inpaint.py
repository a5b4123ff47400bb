"""Inpainting with the sparse denoiser as the prior."""

from functools import partial

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.kernels.smoothing import smooth
from mssim_torch.restore.holes import biharmonic, bump_levels, fill_holes, laplacian
from mssim_torch.restore.images import Progress, full_precision, with_holes
from mssim_torch.restore.noise.model import GivenModel
from mssim_torch.restore.patches import in_tiles
from mssim_torch.restore.scaling import Job, NoiseStd, jobs_of
from mssim_torch.restore.sparse.rounds import Schedule, alternate
from mssim_torch.runtime.host import on_cpu_if_need_be

# Chosen on crops of LIVE's references and of colour photographs.
_ROUNDS = 16
_FIRST_LEVEL = 0.13  # of the image's contrast
_LAST_LEVEL = 0.009
_NOISY_LEVEL = 0.6  # the last level of a noisy image, over the noise's σ
_DAMPING = 0.25
_CODED_LEVEL = 0.6
# Holes fill slowly. So each round goes on with the last one's change, and overdoes its correction.
_MOMENTUM = 0.7
_OVERSHOOT = 0.5
_MOST_FROM_PATCHES = 0.92  # their errors are not the smooth fill's, so a mix beats both
_SMOOTH = 0.004  # a Laplacian, over the contrast
_REACH = 3.0  # the σ of the blur over which its square is averaged
_TILE = 768  # pixels a side, which bounds the memory
_MARGIN = 32  # by which tiles overlap, so that no seam shows


@on_cpu_if_need_be
@full_precision
def inpaint_sparse(
    image: Tensor,
    mask: Tensor,
    *,
    noise_std: NoiseStd = None,
    noise_model: GivenModel = None,
    data_range: DataRange = None,
    seed: int = 0,
    progress: Progress = None,
    backend: str = "auto",
) -> Tensor:
    """Fill in missing pixels, scratches and overlaid text from similar patches nearby.

    Args:
        image: `(H,W)`, `(C,H,W)` or `(N,C,H,W)`. The result has its shape and dtype, and no graph.
        mask: True where a pixel is known. It broadcasts to the image. Other pixels may hold NaN.
        noise_std, noise_model: as for `denoise_tv`, of the known pixels, which are then
            denoised too. With neither they come back unchanged.
        seed: draws the patches that the dictionary is learned from.
        data_range, progress, backend: as for `denoise_tv`.

    Example:
        >>> ramp = torch.linspace(0, 1, 32).expand(32, 32)
        >>> known = torch.rand(32, 32) < 0.5
        >>> bool((inpaint_sparse(ramp * known, known) - ramp).abs().mean() < 0.01)
        True
    """
    checks.integer("seed", seed, 0)
    checks.backend(backend)
    batch, known = with_holes("image", image, mask)
    known = known.expand_as(batch.pixels)
    if not known.flatten(2).any(2).all():
        raise ValueError(
            "mask must be True at some pixel of every image and channel, and is not: "
            "it marks the pixels that are known"
        )
    batch = batch._replace(pixels=fill_holes(batch.pixels, known))

    def inpaint(job: Job) -> Tensor:
        std = job.model.std.square().mean(1).sqrt().view(-1, 1, 1)
        contrast = job.contrast()
        last = max(_LAST_LEVEL * contrast, _NOISY_LEVEL * job.noise_std())
        first = max(_FIRST_LEVEL * contrast, 2 * last)
        schedule = Schedule(first, last, _ROUNDS, contrast, _CODED_LEVEL)
        noise = std.to(job.image.dtype).to(job.image.device) if job.is_noisy else None
        pair = torch.stack([job.image, known[job.number].to(job.image.dtype)])
        margin = max(_MARGIN, 4 << len(bump_levels(1 - pair[1])))  # beyond the widest hole
        solve = partial(_solve, noise, schedule, seed, backend)
        return in_tiles(solve, pair, _TILE, margin, job.progress)

    is_clean = noise_std is None and noise_model is None
    jobs = jobs_of(batch, 0.0 if is_clean else noise_std, noise_model, False, data_range, progress)
    result = batch.stacked([inpaint(job) for job in jobs])
    # Wide integers do not survive the way through floats.
    return torch.where(mask, image, result) if is_clean else result


def _solve(
    noise: Tensor | None,
    schedule: Schedule,
    seed: int,
    backend: str,
    pair: Tensor,
    progress: Progress,
) -> Tensor:
    """`pair` holds a tile with its holes roughly filled, and 1 where it is known."""
    observed, known = pair
    if noise is None and known.all():
        if progress:
            progress(schedule.rounds, schedule.rounds)
        return observed

    # In a wide hole, a slope that is carried on can overshoot by far.
    lowest, highest = observed.amin((1, 2), True), observed.amax((1, 2), True)
    start = last = biharmonic(observed, 1 - known).clamp_(lowest, highest)

    overshoot = _OVERSHOOT if noise is None else 0.0

    def agree(z: Tensor, level: float) -> Tensor:
        nonlocal last
        ahead = z.lerp(last, -_MOMENTUM)
        last = z
        trust = known if noise is None else known / (1 + _DAMPING * (noise / level) ** 2)
        return ahead.lerp(observed, trust).addcmul_(observed - z, trust, value=overshoot)

    z = alternate(start, agree, schedule, seed, backend, progress)
    if noise is not None:
        return z
    # Where the scene is smooth the fill is all but exact, and patches could only disturb it.
    roughness = smooth(laplacian(start).square_().mean(0)[None, None], _REACH, backend)[0]
    share = roughness / (roughness + (_SMOOTH * schedule.contrast) ** 2)
    return start.lerp(z, share.square_().mul_(_MOST_FROM_PATCHES)).where(known == 0, observed)
