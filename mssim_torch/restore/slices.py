"""Whether a volume is better denoised whole or slice by slice.

Denoising in 3-D takes neighbours along all axes to be about equally alike. A scan with thick
slices, or a film, changes much faster along one axis, and would be smeared along it.
"""

from collections.abc import Callable
from statistics import median

import torch
from torch import Tensor

from mssim_torch.restore.images import part_of
from mssim_torch.restore.scaling import Job

_THINNEST = 3  # slices that make a volume
_CHANCE = 0.1  # of the noise's variance: changes below it cannot be measured


def by_slices_if_uneven(method: Callable[[Job], Tensor], most: float, job: Job) -> Tensor:
    """`most` is how many times the others' power the changes along one axis may have."""
    axis = _axis_apart(job, most) if job.image.dim() == 4 else None
    if axis is None:
        return method(job)
    slices = job.image.unbind(axis)
    results = [
        method(job._replace(image=each, progress=part_of(job.progress, index, len(slices))))
        for index, each in enumerate(slices)
    ]
    return torch.stack(results, axis)


def _axis_apart(job: Job, most: float) -> int | None:
    axes = (1, 2, 3)
    thinnest = min(axes, key=job.image.size)
    if job.image.size(thinnest) < _THINNEST:
        return thinnest
    std = job.noise_std()
    changes = torch.stack([job.image.diff(dim=axis).div_(std).square_().mean() for axis in axes])
    # Each difference holds the noise of two voxels.
    powers = [max(change - 2, 0) + _CHANCE for change in changes.tolist()]
    largest = max(powers)
    return axes[powers.index(largest)] if largest > most * median(powers) else None
