"""Block averages, for the multi-scale pyramid and for Wang's automatic downsampling."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from mssim_torch.padding import mirrored
from mssim_torch.runtime.closed_form import Fused, Gradients, Outputs, closed_form
from mssim_torch.runtime.modes import is_cheap_to_read, is_known, needs_gradient
from mssim_torch.runtime.operations import operation
from mssim_torch.runtime.shards import on_own_images
from mssim_torch.runtime.tensors import working_dtype

# A block's mean is rounded by a share of its magnitude. That moves the gradient by about 2e-7 of
# its norm for each time that the images' difference goes into their magnitude.
_MOST_MAGNITUDE = 250.0
_LARGEST_DIFFERENCE = 0.1  # of the range: more counts no more, and the value alone needs no less
_SAMPLES = 8  # along each axis of a plane

_Images = TypeVar("_Images")  # whatever a caller has at each scale


class Halves(NamedTuple):
    x: Tensor
    y: Tensor | None


@operation(numba="cpu.pyramid", triton="gpu.pyramid", auxiliary=True)
def halved(
    x: Tensor, y: Tensor | None, mask: Tensor | None, *, dtype: torch.dtype, backend: str
) -> Halves:
    """`masked_mean` by 2, of one tensor `(N, C, *spatial)` or of two with one shape."""
    halved_y = None if y is None else masked_mean(y, mask, 2, dtype)
    return Halves(masked_mean(x, mask, 2, dtype), halved_y)


def _prepare(_: Tensor, *, dtype: torch.dtype, backend: str, **__: bool) -> Fused:
    step = halved.step(dtype=dtype, backend=backend)

    def spread_back(upstream: Tensor, images: Tensor) -> Gradients:
        return Gradients(halving_adjoint(upstream, images.shape))

    return lambda images: (Outputs(step.run(images, None, None).x), spread_back)


@closed_form(_prepare)
def _differentiably_halved(images: Tensor, *, dtype: torch.dtype, backend: str) -> Outputs:
    return Outputs(block_mean(images, 2, dtype))


def halve(images: Tensor, dtype: torch.dtype, backend: str) -> Tensor:
    """`block_mean` by 2, differentiable."""
    return _differentiably_halved(images, dtype=dtype, backend=backend).value


def halve_pair(
    x: Tensor, y: Tensor, dtype: torch.dtype, backend: str, mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`halve` of both, in one launch unless a gradient is needed. With a mask, `masked_mean`."""
    if mask is None and needs_gradient(x, y):
        return halve(x, dtype, backend), halve(y, dtype, backend)
    halves = halved(x, y, mask, dtype=dtype, backend=backend)
    assert halves.y is not None
    return halves.x, halves.y


def scales(
    finest: _Images, count: int, halve: Callable[[_Images], _Images]
) -> Iterator[tuple[_Images, bool]]:
    """The loop of every MS-SSIM: each scale's images, and whether it is the last.

    Only that one sees luminance. `halve` is called when the caller has finished with a scale.
    """
    images = finest
    for _ in range(count - 1):
        yield images, False
        images = halve(images)
    yield images, True


def halved_shape(shape: Sequence[int]) -> list[int]:
    """An odd length repeats its last pixel."""
    return [shape[0], shape[1], *[(size + 1) // 2 for size in shape[2:]]]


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


def means_need_float64(x: Tensor, y: Tensor, mask: Tensor | None, unit: Tensor | float) -> bool:
    """Whether float32 would round the means of blocks too much. Only a CPU can afford to ask.

    That takes images which are nearly equal, or far from zero, throughout. So a sample tells.
    Narrower dtypes leave float32 enough digits for their means.
    """
    is_rounded = torch.float32 in (x.dtype, y.dtype) and working_dtype(x, y) == torch.float32
    if not (is_rounded and is_cheap_to_read(x) and is_cheap_to_read(y)):
        return False
    steps = [max(size // _SAMPLES, 1) for size in x.shape[2:]]
    grid = (slice(None), slice(None), *[slice(step // 2, None, step) for step in steps])

    def sample(values: Tensor) -> np.ndarray:
        return values.detach().expand(x.shape)[grid].double().flatten(1).numpy()

    with np.errstate(all="ignore"):  # NaN and infinity give False
        xs, ys = sample(x), sample(y)
        counts = xs != ys if mask is None else (xs != ys) & (sample(mask) != 0)
        largest = _LARGEST_DIFFERENCE * float(unit.min() if isinstance(unit, Tensor) else unit)
        differences = np.minimum(abs(xs - ys), largest) if needs_gradient(x, y) else largest
        magnitudes = np.where(counts, (xs * xs + ys * ys) / 2, 0).sum(1)
        limits = np.where(counts, np.square(_MOST_MAGNITUDE * differences), 0).sum(1)
        return bool((magnitudes > limits).any())
