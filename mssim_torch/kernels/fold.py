"""From a kernel's gradient to an image's: fold the padding back, scale, and add other terms."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels.pyramid import halving_adjoint
from mssim_torch.runtime.closed_form import Gradients
from mssim_torch.runtime.operations import operation
from mssim_torch.runtime.tensors import spread
from mssim_torch.window import Window, fold

_WORTH_SPARING = 4096  # pixels; fewer are multiplied as quickly as the factor is read


class Like(NamedTuple):
    """The shape of an image, and the dtype and strides that would spare autograd a copy."""

    shape: Sequence[int]
    dtype: torch.dtype | None = None  # None leaves both as they come
    strides: tuple[int, ...] = ()


def like(image: Tensor) -> Like:
    return Like(image.shape, image.dtype, image.stride())


@operation(numba="cpu.fold", triton="gpu.fold", auxiliary=True)
def finished(
    gradient: Tensor,
    upstream: Tensor | None,
    slopes: Tensor | None = None,
    coarser: Tensor | None = None,
    other: Tensor | None = None,
    other_slopes: Tensor | None = None,
    partner: Tensor | None = None,
    *,
    image: Like,
    window: Window | None,
    backend: str,
) -> Tensor:
    """upstream · (slopes · fold(gradient) + other_slopes · other) + the adjoint of halving(coarser)

    Each factor is a scalar, `(N,)` or `(N, C)`, and 1 if absent.

    Args:
        gradient: a kernel's own buffer, which may be overwritten. If it is larger than the image,
            it has the margins of the window's padding.
        coarser: the finished gradient of the next scale.
        other: of a term that has no padding, and needs its slopes.
        partner: with it, `other` is an image, and the term is L1's: sign(other - partner).
    """
    gradient = _scaled(unpadded(gradient, image, window), product(upstream, slopes))
    if other is not None:
        factors = product(upstream, other_slopes)
        assert factors is not None
        if partner is not None:
            other = (other.to(gradient.dtype) - partner.to(gradient.dtype)).sign_()
        gradient = gradient.addcmul_(other, spread(factors, gradient))
    if coarser is not None:
        gradient += halving_adjoint(coarser, gradient.shape)
    return gradient


def finishing(
    x: Tensor, y: Tensor, window: Window | None, backend: str
) -> Callable[..., Gradients]:
    """For another step to hold: `finished` of both images' gradients, if they were kept."""
    for_x = finished.step(image=like(x), window=window, backend=backend)
    for_y = finished.step(image=like(y), window=window, backend=backend)

    def finish(kept: Gradients, upstream: Tensor, slopes: Tensor | None = None) -> Gradients:
        upstream = upstream.contiguous()  # the steps need one layout, and autograd may give any
        return Gradients(
            None if kept.x is None else for_x.run(kept.x, upstream, slopes),
            None if kept.y is None else for_y.run(kept.y, upstream, slopes),
        )

    return finish


def unpadded(gradient: Tensor, image: Like, window: Window | None) -> Tensor:
    return gradient if window is None or gradient.shape == image.shape else fold(gradient, window)


def product(upstream: Tensor | None, slopes: Tensor | None) -> Tensor | None:
    if upstream is None or slopes is None:
        return slopes if upstream is None else upstream
    return slopes * spread(upstream, slopes)


def _scaled(gradient: Tensor, factors: Tensor | None) -> Tensor:
    if factors is None:
        return gradient
    if factors.dim() > 0:
        return gradient.mul_(spread(factors, gradient))
    # Where reading it costs no wait, the usual factor of 1 spares a pass.
    is_one = factors.is_cpu and gradient.numel() >= _WORTH_SPARING and factors.item() == 1
    return gradient if is_one else gradient.mul_(factors)
