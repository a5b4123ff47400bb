"""Separable blurs in plain torch, at the full precision of their dtype.

Several maps go through one depthwise convolution for each axis, which keeps launches few. Shifted
sums serve where that is slower, could be rounded to TF32, or is being traced or differentiated.

An FFT would be quicker for long windows, but it spreads the rounding error of one bright pixel's
square over the whole row.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mssim_torch.padding import extended
from mssim_torch.runtime import modes
from mssim_torch.runtime.closed_form import Fused, Gradients, Outputs, closed_form
from mssim_torch.runtime.tensors import ceil_div, constant_tensor
from mssim_torch.window import Window, rounded_taps

# Above this many vectors a CPU loses more by stacking than it saves in calls.
_MOST_CONVOLVED_ON_CPU = 2**18
_TAKING_LONG_AXES = ("cpu", "cuda", "xpu")
_LONGEST_AXIS = 2**16  # MPS refuses a longer one before macOS 15.1
_ROUNDING_DEVICES = ("xla", "hpu", "npu")  # whose convolutions are not float32 by default


def blur(images: Tensor, window: Window) -> Tensor:
    """The mean under each window that lies wholly inside `images`."""
    return blur_each([images], window)[0]


def _prepare(_: Tensor, *, window: Window, **__: bool) -> Fused:
    def spread_back(upstream: Tensor, _: Tensor) -> Gradients:
        return Gradients(blur_each([upstream], window, adjoint=True)[0])

    return lambda images: (Outputs(blur(images, window)), spread_back)


@closed_form(_prepare)
def differentiable_blur(images: Tensor, *, window: Window) -> Outputs:
    """`blur` whose gradient is its adjoint. Autograd's own would fill a whole map for each tap."""
    return Outputs(blur(images, window))


def blur_each(maps: Sequence[Tensor], window: Window, adjoint: bool = False) -> Sequence[Tensor]:
    """`blur` of maps of one shape. Its adjoint spreads each window's value over its pixels."""
    if (len(maps) > 1 or not maps[0].is_cpu) and _can_convolve(maps):
        return _separably(torch.stack(list(maps)), window, adjoint, convolve=True).unbind()
    return [_separably(each, window, adjoint, convolve=False) for each in maps]


def _can_convolve(maps: Sequence[Tensor]) -> bool:
    """Whether one convolution of them all is possible, exact, and faster than shifted sums."""
    if modes.is_symbolic() or modes.is_transformed() or modes.is_forward_mode():
        return False
    first = maps[0]
    if modes.is_wrapper(first):
        return False
    if modes.needs_gradient(*maps) or any(map(torch._C._functorch.is_legacy_batchedtensor, maps)):
        return False
    if first.device.type in _ROUNDING_DEVICES or not 0 < len(maps) * first.numel() < 2**30:
        return False
    if first.device.type not in ("cpu", "xpu"):
        return not first.is_meta  # for which torch 2.6 lacks this convolution
    onednn = torch.backends.mkldnn
    precision = getattr(getattr(onednn, "conv", None), "fp32_precision", "ieee")
    if precision not in ("none", "ieee") or first.dtype != torch.float32:
        return False
    if first.is_cpu:
        planes = len(maps) * first.shape[:2].numel()  # oneDNN rounds them up to whole vectors
        vectors = len(maps) * first.numel() // planes * ceil_div(planes, 16)
        is_small = vectors <= _MOST_CONVOLVED_ON_CPU
        return is_small and bool(onednn.is_available() and onednn.enabled)
    return not getattr(onednn, "allow_tf32", False)


def _separably(values: Tensor, window: Window, adjoint: bool, convolve: bool) -> Tensor:
    for axis, taps in enumerate(window.taps, start=-len(window.taps)):
        margin = len(taps) - 1 if adjoint else 0
        taps = taps[::-1] if adjoint else taps
        if convolve and _is_short_enough(values, axis, margin, len(window.taps)):
            values = _correlate_by_convolution(values, taps, axis, margin, len(window.taps))
            continue
        values = _correlate_by_shifts(extended(values, axis, margin, margin), taps, axis)
    return values


def _is_short_enough(stack: Tensor, axis: int, margin: int, dims: int) -> bool:
    """Whether no axis of the convolution's grid would be too long for the device."""
    if stack.device.type in _TAKING_LONG_AXES:
        return True
    return max(_grid(stack, axis, dims)) + 2 * margin <= _LONGEST_AXIS


def _grid(stack: Tensor, axis: int, dims: int) -> tuple[int, int, int, int]:
    """The stack's shape as a batch for a 2-D convolution, with a group in each channel."""
    planes = stack.shape[:-dims].numel()
    groups = planes if stack.is_cpu else len(stack)  # oneDNN's vectors run across the groups
    if axis == -1:
        return planes // groups, groups, stack.shape[-dims:-1].numel(), stack.shape[-1]
    inner = stack.shape[axis + 1 :].numel()
    return stack.numel() // (groups * stack.shape[axis] * inner), groups, stack.shape[axis], inner


def _correlate_by_convolution(
    stack: Tensor, taps: Sequence[float], axis: int, margin: int, dims: int
) -> Tensor:
    """With several groups and without cuDNN, CUDA runs its own depthwise kernel, in plain FMAs."""
    shape = list(stack.shape)
    grid = _grid(stack, axis, dims)
    groups = grid[1]
    size = (1, -1) if axis == -1 else (-1, 1)
    padding = (0, margin) if axis == -1 else (margin, 0)
    rows = tuple(rounded_taps(taps, stack.dtype)) * len(stack)
    kernel = constant_tensor(rows, stack.dtype, stack.device).view(len(stack), 1, *size)
    with torch._C._DisableAutocast():
        result = torch._convolution(
            stack.contiguous().view(grid),
            kernel if groups == len(stack) else kernel[:1].expand(groups, -1, -1, -1),
            bias=None,
            stride=(1, 1),
            padding=padding,
            dilation=(1, 1),
            transposed=False,
            output_padding=(0, 0),
            groups=groups,
            benchmark=False,
            deterministic=True,
            cudnn_enabled=False,
            allow_tf32=False,
        )
    shape[axis] += 2 * margin - len(taps) + 1
    return result.reshape(shape)


def _correlate_by_shifts(values: Tensor, taps: Sequence[float], axis: int) -> Tensor:
    taps = rounded_taps(taps, values.dtype)
    length = values.shape[axis] - len(taps) + 1
    total = values.narrow(axis, 0, length) * taps[0]
    for shift in range(1, len(taps)):
        total.add_(values.narrow(axis, shift, length), alpha=taps[shift])
    return total
