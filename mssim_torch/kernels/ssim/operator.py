"""The pass as a registered operator, for `torch.compile`, `torch.export` and `vmap`."""

from typing import Any

import torch
from torch import Tensor

from mssim_torch.kernels.ssim.passes import run_and_fold
from mssim_torch.kernels.ssim.spec import Operands, Plan
from mssim_torch.runtime.tensors import working_dtype
from mssim_torch.window import Window

Outputs = tuple[Tensor, Tensor, Tensor, Tensor]

_library = torch.library.Library("mssim_torch", "DEF")
_library.define(
    "ssim_pass(Tensor x, Tensor y, Tensor? weight, Tensor? mask, Tensor? ranges, bool want_x, "
    "bool want_y, float[] taps, int[] sizes, str padding, float c1, float c2, float data_range, "
    "str backend, str output, bool luminance) -> (Tensor, Tensor, Tensor, Tensor)"
)
ssim_pass = torch.ops.mssim_torch.ssim_pass.default


def flatten(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> tuple[Any, ...]:
    """The operator's arguments. Scales depend on shapes, so they stay outside, in the graph."""
    taps = [tap for axis in plan.window.taps for tap in axis]
    window = (taps, plan.window.sizes(), plan.window.padding)
    constants = (plan.c1, plan.c2, plan.data_range, plan.backend, plan.output, plan.luminance)
    return (*operands, want_x, want_y, *window, *constants)


def unflatten(arguments: tuple[Any, ...]) -> tuple[Operands, Plan, bool, bool]:
    want_x, want_y, flat, sizes, padding, *constants = arguments[5:]
    remaining = iter(flat)
    taps = tuple(tuple(next(remaining) for _ in range(size)) for size in sizes)
    return Operands(*arguments[:5]), Plan(Window(taps, padding), *constants), want_x, want_y


def _compute(*arguments: Any) -> tuple[Tensor, ...]:
    """Outputs that were not asked for are empty."""
    result = run_and_fold(*unflatten(arguments))
    return tuple(result.value.new_empty(0) if t is None else t.contiguous() for t in result)


def _shapes(*arguments: Any) -> tuple[Tensor, ...]:
    (x, y, weight, _, _), plan, want_x, want_y = unflatten(arguments)
    is_map = plan.output == "map"
    shapes = (
        plan.window.map_shape(x.shape) if is_map else x.shape[:2],
        x.shape[:2] if weight is not None and not is_map else (0,),
        x.shape if want_x else (0,),
        x.shape if want_y else (0,),
    )
    return tuple(x.new_empty(shape, dtype=working_dtype(x, y)) for shape in shapes)


def _batched(info: Any, in_dims: Any, *arguments: Any) -> tuple[Any, Any]:
    """Merge the mapped axis into the images' own batch axis."""
    leading: list[Any] = [
        t if t is None else t.unsqueeze(0) if dim is None else t.movedim(dim, 0)
        for t, dim in zip(arguments[:5], in_dims, strict=False)
    ]
    outer = (info.batch_size, leading[0].shape[1])
    merged = [t if t is None else t.expand(*outer, *t.shape[2:]).flatten(0, 1) for t in leading]
    outputs = ssim_pass(*merged, *arguments[5:])
    dims = tuple(0 if t.dim() > 1 else None for t in outputs)
    return tuple(t.unflatten(0, outer) if t.dim() > 1 else t for t in outputs), dims


_library.impl("ssim_pass", _compute, "CompositeExplicitAutograd")
torch.library.register_fake(ssim_pass, _shapes, lib=_library)
torch.library.register_vmap(ssim_pass, _batched, lib=_library)
