"""Inpainting with the sparse denoiser as the prior."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.restore.images import Progress, full_precision, with_holes
from mssim_torch.restore.linear import conjugate_gradients
from mssim_torch.restore.operators import fill_holes
from mssim_torch.restore.patches import in_tiles
from mssim_torch.restore.scaling import Job, NoiseStd, jobs_of
from mssim_torch.restore.sparse.rounds import Schedule, alternate
from mssim_torch.runtime.host import on_cpu_if_need_be

# Chosen on crops of LIVE's references and of colour photographs.
_ROUNDS = 16
_FIRST_LEVEL = 0.1  # of the image's contrast
_LAST_LEVEL = 0.009
_NOISY_LEVEL = 0.6  # the last level of a noisy image, over the noise's σ
_DAMPING = 0.25
_SMOOTHING_STEPS = 60  # enough for holes some ten pixels wide
_TILE = 768  # pixels a side, which bounds the memory
_MARGIN = 32  # by which tiles overlap, so that no seam shows


@on_cpu_if_need_be
@full_precision
def inpaint_sparse(
    image: Tensor,
    mask: Tensor,
    *,
    noise_std: NoiseStd = None,
    data_range: DataRange = None,
    seed: int = 0,
    progress: Progress = None,
    backend: str = "auto",
) -> Tensor:
    """Fill in missing pixels, scratches and overlaid text from similar patches nearby.

    Args:
        image: `(H,W)`, `(C,H,W)` or `(N,C,H,W)`. The result has its shape and dtype, and no graph.
        mask: True where a pixel is known. It broadcasts to the image. Other pixels may hold NaN.
        noise_std: of white noise in the known pixels, which are then denoised too. Without it they
            come back unchanged. A number in the image's units, or one per image or channel.
        seed: draws the patches that the dictionary is learned from.
        progress: called with the steps done and their total.
        backend: "auto", "eager", "numba", "triton" or "metal".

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
        std = job.model.std.view(-1, 1, 1)
        contrast = job.contrast()
        last = max(_LAST_LEVEL * contrast, _NOISY_LEVEL * job.noise_std())
        first = max(_FIRST_LEVEL * contrast, 2 * last)
        schedule = Schedule(first, last, _ROUNDS, contrast, is_coded=True)
        noise = std.to(job.image.dtype).to(job.image.device) if job.is_noisy else None
        pair = torch.stack([job.image, known[job.number].to(job.image.dtype)])
        solve = partial(_solve, noise, schedule, seed, backend)
        return in_tiles(solve, pair, _TILE, _MARGIN, job.progress)

    stated = 0.0 if noise_std is None else noise_std
    jobs = jobs_of(batch, stated, None, False, data_range, progress)
    result = batch.stacked([inpaint(job) for job in jobs])
    # Wide integers do not survive the way through floats.
    return torch.where(mask, image, result) if noise_std is None else result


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

    def agree(z: Tensor, level: float) -> Tensor:
        trust = known if noise is None else known / (1 + _DAMPING * (noise / level) ** 2)
        return z.lerp(observed, trust)

    z = alternate(_biharmonic(observed, 1 - known), agree, schedule, seed, backend, progress)
    return agree(z, schedule.last) if noise is None else z


def _biharmonic(filled: Tensor, holes: Tensor) -> Tensor:
    """Move the holes' pixels towards the least squared Laplacian, which carries slopes on."""

    def bending(planes: Tensor) -> Tensor:
        return _laplacian(_laplacian(planes)).mul_(holes)

    return filled - conjugate_gradients(bending, bending(filled), _SMOOTHING_STEPS)


def _laplacian(planes: Tensor) -> Tensor:
    padded = F.pad(planes, (1, 1, 1, 1), "replicate")
    around = padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1]
    return around.add_(padded[:, 1:-1, :-2]).add_(padded[:, 1:-1, 2:]).sub_(planes, alpha=4)
