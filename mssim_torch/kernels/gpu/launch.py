"""The Triton backend's Python side: cut the work into tasks, launch, and add up.

Nothing here waits on the device or copies from the host, so a step can be captured in a CUDA graph.
"""

import contextlib
import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from mssim_torch.kernels import eager
from mssim_torch.kernels.gpu import kernels
from mssim_torch.kernels.plan import Operands, Plan, Result, volume_strides
from mssim_torch.window import Window, fold, rounded_taps

INTERPRETED = type(kernels.sweep).__name__ == "InterpretedFunction"
# The interpreter takes half as long with AMD's 64 lanes as with NVIDIA's 32.
INTERPRETED_LANES = 64
# Taller chunks spend less on their halos, but small jobs need the warps more.
CHUNK_ROWS, TALL_CHUNK_ROWS, PIXELS_FOR_TALL_CHUNKS = 64, 192, 2**24
# Programs are numbered along the grid's first axis, which ends at 2³¹ - 1. Larger jobs are split.
MOST_PIXELS = 2**30
_SLICE_BLOCK, _SAMPLES = 512, 1024


def lanes_of(device: torch.device) -> int:
    if device.type == "cuda" and torch.version.hip:
        return int(torch.cuda.get_device_properties(device).warp_size)
    return INTERPRETED_LANES if INTERPRETED else 32


def strip_columns(lanes: int, window_rows: int) -> int:
    """Two columns to each of 32 lanes, as long as their open windows' sums fit in registers."""
    return 64 if window_rows <= 11 else lanes


def start(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Launch on the current stream. Ahead-of-time compilation replaces this function."""
    kernel[(programs,)](*arguments, **constants)


@lru_cache(maxsize=64)
def _window_constants(window: Window) -> dict[str, Any]:
    missing = 3 - len(window.taps)
    taps = [(1.0,)] * missing + [tuple(rounded_taps(t, torch.float32)) for t in window.taps]
    pads = (0,) * missing + tuple(window.pads())
    return dict(
        zip(("DEEP", "DOWN", "ACROSS"), taps, strict=True), PADS=pads, PADDING=window.padding
    )


def _view(tensor: Tensor | None) -> tuple[Any, ...]:
    if tensor is None:
        return (None, 0, 0, 0, 0, 0)
    pointer = tensor.view(torch.uint8) if tensor.dtype == torch.bool else tensor
    return (pointer, *volume_strides(tensor.shape, tensor.stride()))


def _volume(shape: Any) -> list[int]:
    return [1] * (5 - len(shape)) + list(shape[2:])


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    x = operands.x
    if len(x) > 1 and x.numel() > MOST_PIXELS:
        return _in_halves(operands, plan, want_x, want_y)
    if plan.l1_scale and x.dim() == 5:
        rest = run(operands, plan.but(l1_scale=0.0), want_x, want_y)
        return eager.with_l1(rest, operands, plan)
    with torch.cuda.device(x.device) if x.is_cuda else contextlib.nullcontext():
        output = "map" if plan.output == "map" else "gradient" if want_x else "sums"
        sums, result = _one_sweep(operands, plan, output)
        # A second gradient in the same sweep would spill registers.
        grad_y = _one_sweep(operands.swapped(), plan, "gradient")[1] if want_y else None
    if output == "map":
        assert result is not None
        return Result(result, None, None, None)
    value = sums[0].sum() + plan.bias if plan.output == "total" else sums[0].sum(2)
    mass = None if operands.weight is None else sums[1].sum(2).float()
    return Result(value.float(), mass, result, grad_y)


def _in_halves(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    middle, parts = len(operands.x) // 2, []
    for half in (slice(middle), slice(middle, None)):
        cut = Operands._make(t if t is None or len(t) == 1 else t[half] for t in operands)
        parts.append(run(cut, plan.but(bias=plan.bias / 2), want_x, want_y))
    joined = (
        a if a is None else a + b if a.dim() == 0 else torch.cat([a, b])
        for a, b in zip(*parts, strict=True)
    )
    return Result._make(joined)


def _one_sweep(operands: Operands, plan: Plan, output: str) -> tuple[Tensor, Tensor | None]:
    """The tasks' sums as `(2, N, C, tasks)`, and the map or the gradient for x."""
    x, y, weight, mask, ranges = operands
    window, planes = plan.window, x.shape[0] * x.shape[1]
    constants = _window_constants(window)
    frames = x.new_empty(3 * planes, dtype=torch.float32)
    images = (*_view(x), *_view(y), *_view(mask), x.shape[1], *_volume(x.shape), frames)
    ranges = None if ranges is None else ranges.contiguous()
    start(kernels.find_frames, planes, *images, ranges, plan.data_range, SAMPLES=_SAMPLES)

    def sweep(out: Tensor, output: str, first_slice: int, slices: int) -> Tensor:
        tall, wide = len(constants["DOWN"]) - 1, len(constants["ACROSS"]) - 1
        adjoint = output in ("gradient", "fields")
        # Without a gradient or L1 only windows need owners, and they are fewer than the pixels.
        covered = window.padded_shape if adjoint or plan.l1_scale else window.map_shape
        _, rows, columns = _volume(covered(x.shape))
        chunks = -(-rows // (TALL_CHUNK_ROWS if x.numel() > PIXELS_FOR_TALL_CHUNKS else CHUNK_ROWS))
        chunk_rows = -(-rows // chunks)
        span = strip_columns(lanes_of(x.device), tall + 1)
        strips = -(-columns // (span - wide * adjoint))
        tasks = planes * slices * chunks * strips
        together = min(1 << (tasks - 1).bit_length(), 256) if INTERPRETED else 1
        sums = x.new_empty((2, *x.shape[:2], tasks // planes), dtype=torch.float64)
        start(
            kernels.sweep,
            -(-tasks // together),
            *(*images, *_view(weight), out, *_volume(shape)[1:], sums),
            *(tasks, first_slice, slices, chunks, strips, chunk_rows),
            chunk_rows + tall * (2 if adjoint and chunks > 1 else 1),
            *(plan.c1, plan.c2, float(plan.luminance), float(plan.scale), float(plan.l1_scale)),
            **constants,
            OUTPUT=output,
            L1=bool(plan.l1_scale),
            SPAN=span,
            LANES=lanes_of(x.device),
            TASKS=together,
            num_warps=1,
        )
        return sums

    shape = window.gradient_shape(x.shape) if output == "gradient" else window.map_shape(x.shape)
    window_slices = _volume(window.map_shape(x.shape))[0]
    if output == "sums":
        return sweep(frames, output, 0, window_slices), None
    if output == "map" or len(constants["DEEP"]) == 1:
        out = x.new_empty(shape, dtype=torch.float32)
        sums = sweep(out, output, 0, window_slices)
    else:
        # A third of the slices at a time: their three fields take one volume's worth of memory.
        out, slab, parts = x.new_zeros(shape, dtype=torch.float32), -(-window_slices // 3), []
        fields = out.new_empty((planes, slab, 3, *shape[3:]))
        blocks = -(-math.prod(shape[3:]) // _SLICE_BLOCK)
        for first in range(0, window_slices, slab):
            slices = min(slab, window_slices - first)
            parts.append(sweep(fields, "fields", first, slices))
            start(
                kernels.spread_slices,
                planes * (slices + len(constants["DEEP"]) - 1) * blocks,
                *(*images, fields, out, *shape[2:], first, slices, float(plan.scale)),
                **{name: constants[name] for name in ("DEEP", "PADS", "PADDING")},
                BLOCK=_SLICE_BLOCK,
            )
        sums = torch.cat(parts, 3)
    return sums, fold(out, window) if output == "gradient" and window.copies_pixels() else out
