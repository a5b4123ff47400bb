"""Block averages, for Wang's automatic downsampling and for the multi-scale pyramid."""

import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from mssim_torch.kernels.pyramid.spec import Operands, Plan, Result
from mssim_torch.runtime.modes import is_known
from mssim_torch.runtime.shards import on_own_images
from mssim_torch.window import mirrored


def run(operands: Operands, plan: Plan) -> Result:
    x, y, mask = operands
    halved_y = None if y is None else masked_mean(y, mask, 2, plan.dtype)
    return Result(masked_mean(x, mask, 2, plan.dtype), halved_y)


def masked_mean(images: Tensor, mask: Tensor | None, factor: int, dtype: torch.dtype) -> Tensor:
    """`block_mean` over the pixels where `mask` is True. A block that has none gets 0."""
    if mask is None:
        return block_mean(images, factor, dtype)
    share = block_mean(mask, factor, dtype)
    return block_mean(torch.where(mask, images.to(dtype), 0), factor, dtype) / (
        share + (share == 0)
    )


def block_mean(images: Tensor, factor: int, dtype: torch.dtype) -> Tensor:
    """Average pixels i-(f-1)//2 to i+f//2 for i = 0, f, 2f, … along each spatial axis.

    Beyond the border the image is mirrored, edge repeated. A boolean block is True if all its
    pixels are. Axes of length 1 stay as they are, so broadcasting survives.
    """
    (means,) = on_own_images(lambda own: [_block_mean(own, factor, dtype)], [images])
    assert means is not None
    return means


def _block_mean(images: Tensor, factor: int, dtype: torch.dtype) -> Tensor:
    axes = [axis for axis in range(2, images.dim()) if images.shape[axis] > 1]
    total = _block_sum(images, factor, axes, dtype)
    return total if dtype == torch.bool else total / factor ** len(axes)


def halving_adjoint(coarse: Tensor, shape: Sequence[int]) -> Tensor:
    """From the gradient of `block_mean` by 2 to that of its images, which have `shape`."""
    axes = range(2, len(shape))
    shares = coarse * 0.5 ** len(axes)
    for axis in axes:
        if shape[axis] % 2:  # the last pixel stood in for its missing partner
            shares.narrow(axis, shares.shape[axis] - 1, 1).mul_(2)
    for axis in reversed(axes):
        twice = torch.stack([shares, shares], axis + 1).flatten(axis, axis + 1)
        shares = twice.narrow(axis, 0, shape[axis])
    return shares


def _block_sum(images: Tensor, factor: int, axes: list[int], dtype: torch.dtype) -> Tensor:
    """The sum of each block along those axes, or for booleans whether all are True."""
    if not axes:
        return images.to(dtype)
    # Other dtypes are cut along every axis before conversion, so no full-size copy is made.
    converted = images.dtype == dtype
    add = operator.and_ if dtype == torch.bool else operator.add
    total = None
    for phase in _phases(images, factor, axes[0]):
        part = phase if converted else _block_sum(phase, factor, axes[1:], dtype)
        total = part if total is None else add(total, part)
    assert total is not None
    return _block_sum(total, factor, axes[1:], dtype) if converted else total


def _phases(images: Tensor, factor: int, axis: int) -> list[Tensor]:
    """The first pixel of every block along `axis`, then the second, and so on."""
    size = images.shape[axis]
    if factor == 2 and is_known(size % 2 == 0):
        return list(images.unflatten(axis, (size // 2, 2)).unbind(axis + 1))
    starts = torch.arange(0, size, factor, device=images.device) - (factor - 1) // 2
    return [mirrored(images, axis, starts + shift) for shift in range(factor)]
