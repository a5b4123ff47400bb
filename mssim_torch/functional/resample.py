"""Block averages, for Wang's automatic downsampling and for the multi-scale pyramid."""

from typing import Any

import torch
from torch import Tensor

from mssim_torch.kernels.modes import is_plain
from mssim_torch.window import mirrored


def block_mean(images: Tensor, factor: int, dtype: torch.dtype) -> Tensor:
    """Average pixels i-(f-1)//2 to i+f//2 for i = 0, f, 2f, … along each spatial axis.

    Beyond the border the image is mirrored, edge repeated. A boolean block is True if all its
    pixels are. Axes of length 1 stay as they are, so broadcasting survives.
    """
    axes = [axis for axis in range(2, images.dim()) if images.shape[axis] > 1]
    total = _block_sum(images, factor, axes, dtype)
    return total if dtype == torch.bool else total / factor ** len(axes)


def halve(images: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The images, for exactly one kernel pass to consume, and their `block_mean` by 2."""
    if images.requires_grad and images.dtype == dtype and is_plain(images) and _is_even(images):
        return _Fork.apply(images)
    return images, block_mean(images, 2, dtype)


class _Fork(torch.autograd.Function):
    """Adds the coarse gradient into the buffer that the fine scale's kernel hands over."""

    @staticmethod
    def forward(ctx: Any, images: Tensor) -> tuple[Tensor, Tensor]:
        return images.view_as(images), block_mean(images, 2, images.dtype)

    @staticmethod
    def backward(ctx: Any, fine: Tensor, coarse: Tensor) -> Tensor:
        # Twice as fast as repeat_interleave.
        spread, blocks = torch.view_as_real(torch.complex(coarse, coarse)), list(fine.shape[:2])
        spread = spread.reshape(*coarse.shape[:-1], fine.shape[-1])
        for axis, size in enumerate(coarse.shape[2:-1]):
            spread, blocks = spread.unsqueeze(3 + 2 * axis), [*blocks, size, 2]
        add = Tensor.add if torch.is_grad_enabled() or not is_plain(fine, coarse) else Tensor.add_
        blocked = fine.reshape(*blocks, fine.shape[-1])
        return add(blocked, spread, alpha=0.5 ** (fine.dim() - 2)).reshape(fine.shape)


def _is_even(images: Tensor) -> bool:
    return all(size % 2 == 0 for size in images.shape[2:])


def _block_sum(images: Tensor, factor: int, axes: list[int], dtype: torch.dtype) -> Tensor:
    if not axes:
        return images.to(dtype)
    # Other dtypes are cut along every axis before conversion, so no full-size copy is made.
    converted = images.dtype == dtype
    total = None
    for phase in _phases(images, factor, axes[0]):
        part = phase if converted else _block_sum(phase, factor, axes[1:], dtype)
        total = part if total is None else total & part if dtype == torch.bool else total + part
    assert total is not None
    return _block_sum(total, factor, axes[1:], dtype) if converted else total


def _phases(images: Tensor, factor: int, axis: int) -> list[Tensor]:
    """The first pixel of every block along `axis`, then the second, and so on."""
    size = images.shape[axis]
    if factor == 2 and size % 2 == 0:
        return list(images.unflatten(axis, (size // 2, 2)).unbind(axis + 1))
    starts = torch.arange(0, size, factor, device=images.device) - (factor - 1) // 2
    return [mirrored(images, axis, starts + shift) for shift in range(factor)]
