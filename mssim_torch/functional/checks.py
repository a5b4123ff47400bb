"""Checks of the arguments that every score shares."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor

from mssim_torch.runtime.modes import constant, is_cheap_to_read
from mssim_torch.runtime.operations import BACKENDS
from mssim_torch.runtime.tensors import widest_float, widest_on

DataRange = float | Sequence[float] | Tensor | None
REDUCTIONS = ("mean", "sum", "none")
SSIM_REDUCTIONS = (*REDUCTIONS, "weighted_mean")

NATIVE_DTYPES = (
    torch.float32,
    torch.float64,
    torch.float16,
    torch.bfloat16,
    torch.uint8,
    torch.uint16,
)


def one_of(name: str, value: object, choices: Sequence[object]) -> None:
    if isinstance(value, (bool, Tensor)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def backend(value: object) -> str:
    one_of("backend", value, BACKENDS)
    return str(value)


def flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")


def reduction(value: object, per_channel: object) -> None:
    one_of("reduction", value, SSIM_REDUCTIONS)
    flag("per_channel", per_channel)


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, (float, int, numbers.Real)) and not isinstance(value, bool)


def is_sequence(value: object) -> TypeGuard[Sequence[Any]]:
    """Whether it is a list of any kind, such as Hydra's or NumPy's."""
    if isinstance(value, (list, tuple)):
        return True
    if value is None or isinstance(value, (float, int, str, bytes, Tensor)):
        return False
    return isinstance(value, Sequence) or getattr(value, "ndim", 0) == 1


def number(name: str, value: object, *, zero: bool = False) -> float:
    """A finite number above zero, or with `zero` not below it."""
    if not is_number(value):
        raise TypeError(f"{name} must be a number, got {value!r}")
    value = constant(value)
    if not (0 < value < math.inf or (zero and value == 0)):
        kind = "non-negative" if zero else "positive"
        raise ValueError(f"{name} must be {kind} and finite, got {value!r}")
    return float(value)


def constant_numbers(name: str, value: object) -> list[float]:
    """One or several, none of them negative."""
    values = value.tolist() if hasattr(value, "tolist") else value
    return [number(name, each, zero=True) for each in (values if is_sequence(values) else [values])]


def integer(name: str, value: object, least: int = 1) -> int:
    if not isinstance(value, (int, numbers.Integral)) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    return int(constant(value))  # type: ignore[type-var]


def real_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    if value.dtype.is_complex or value.dtype == torch.bool:
        advice = (
            f". Pass {name}.abs(), or the real and imaginary parts as channels: see "
            '"Complex images" in the manual\'s recipes'
        )
        raise TypeError(
            f"{name} must have a real floating or integer dtype, got {value.dtype}"
            f"{advice if value.dtype.is_complex else ''}"
        )
    dense(name, value)


def image(name: str, value: object) -> None:
    if isinstance(value, Tensor) and value.dtype == torch.bool:
        dense(name, value)
    else:
        real_tensor(name, value)


def dense(name: str, value: Tensor) -> None:
    if value.layout != torch.strided or value.is_nested or value.is_quantized:
        kind = "nested" if value.is_nested else "quantised" if value.is_quantized else value.layout
        raise TypeError(f"{name} must be a dense tensor, got a {kind} one")


def same_device(name: str, value: Tensor, input: Tensor) -> None:
    if value.device != input.device:
        raise ValueError(
            f"input and {name} must be on the same device, got {input.device} and {value.device}"
        )


def pair(input: Tensor, target: Tensor) -> None:
    image("input", input)
    image("target", target)
    if input.shape != target.shape:
        raise ValueError(
            "input and target must have the same shape, "
            f"got {tuple(input.shape)} and {tuple(target.shape)}"
        )
    same_device("target", target, input)


def broadcast_pair(input: Tensor, target: Tensor, dims: int | None) -> tuple[Tensor, Tensor]:
    """`pair`, except that axes of length 1 are repeated to the other image's size, as views.

    Unless the user has stated `dims`, only the batch axis is known not to be spatial.
    """
    image("input", input)
    image("target", target)
    spatial_dims(dims)
    if input.shape != target.shape:
        if not _differ_only_where_they_broadcast(input, target, dims):
            rule = (
                "Only the batch axis may differ, if one of them has the length 1 there. With "
                "spatial_dims, all axes before the spatial ones broadcast"
                if dims is None
                else f"Only the axes before the last {dims} may differ, and they must broadcast"
            )
            raise ValueError(
                "input and target must have the same shape, "
                f"got {tuple(input.shape)} and {tuple(target.shape)}. {rule}"
            )
        input, target = torch.broadcast_tensors(input, target)
    same_device("target", target, input)
    return input, target


def _differ_only_where_they_broadcast(x: Tensor, y: Tensor, dims: int | None) -> bool:
    if dims is None:
        return x.dim() >= 4 and x.shape[1:] == y.shape[1:] and (x.shape[0] == 1 or y.shape[0] == 1)
    shared = min(x.dim(), y.dim())
    if shared < dims or x.shape[-dims:] != y.shape[-dims:]:
        return False
    leading = range(-shared, -dims)
    return all([x.shape[i] == y.shape[i] or x.shape[i] == 1 or y.shape[i] == 1 for i in leading])


def batched(tensor: Tensor, dims: int, like: Tensor | None = None) -> Tensor:
    """With the axes `(N, C, *spatial)`, where all axes between N and those count as channels.

    `like` is the input, if `tensor` only broadcasts to it.
    """
    like = tensor if like is None else like
    if like.dim() > dims + 2:
        tensor = tensor[(None,) * (like.dim() - tensor.dim())]
        if math.prod(tensor.shape[1:-dims]) != 1:
            tensor = tensor.expand(-1, *like.shape[1:-dims], *[-1] * dims)
        return tensor.flatten(1, -dims - 1)
    missing = dims + 2 - tensor.dim()
    return tensor[(None,) * missing] if missing else tensor


def native(images: Tensor) -> Tensor:
    """Convert the dtypes that kernels do not read, such as the int16 of CT scans."""
    if images.dtype in NATIVE_DTYPES:
        return images
    dtype = torch.float32 if images.dtype.itemsize <= 2 else widest_float(images.device)
    if images.stride(0) == 0 and not images.requires_grad:  # a repeated image is converted once
        return images[:1].to(dtype).expand(images.shape)
    return images.to(dtype)


def bounds(values: Tensor) -> list[float]:
    """The least and the greatest, in one wait on the device."""
    return torch.stack(values.aminmax()).tolist()


def finite(name: str, values: Tensor) -> None:
    if values.numel() and not all(map(math.isfinite, bounds(values))):
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")


def spatial_dims(value: int | None) -> None:
    if value is not None:
        one_of("spatial_dims", value, (1, 2, 3))


def spatial_rank(name: str, images: Tensor, spatial_dims: int | None) -> int:
    dims = spatial_dims or (3 if images.dim() == 5 else 2)
    if images.dim() < dims or (spatial_dims is None and images.dim() > 5):
        needed = (
            "(H,W), (C,H,W), (N,C,H,W) or (N,C,D,H,W); signals need spatial_dims=1, and more axes "
            "need spatial_dims too"
            if spatial_dims is None
            else f"at least {dims} axes for spatial_dims={dims}"
        )
        raise ValueError(f"{name} has shape {tuple(images.shape)}, but needs {needed}")
    return dims


def channels_first(name: str, shape: Sequence[int], sizes: Sequence[int], advice: str = "") -> None:
    """Refuse images whose last axis seems to hold the channels. `sizes` are the window's."""
    dims = len(sizes)
    has_few_columns = len(shape) > dims and shape[-1] <= 4 and shape[-1] < sizes[-1]
    if has_few_columns and min(shape[-dims - 1 : -1]) >= max(sizes[-1], 5):
        raise ValueError(
            f"{name} of shape {tuple(shape)} looks channels-last, but channels must come before "
            f"the spatial axes: pass {name}.movedim(-1, {-dims - 1}), and the same for the other "
            f"image{advice}"
        )


def broadcasts(value: Tensor, input: Tensor) -> bool:
    """Whether it expands to the input's shape."""
    if value.dim() > input.dim():
        return False
    axes = range(-value.dim(), 0)
    return all([value.shape[i] == 1 or value.shape[i] == input.shape[i] for i in axes])


def broadcastable(name: str, value: Tensor, input: Tensor) -> None:
    dense(name, value)
    if not broadcasts(value, input):
        raise ValueError(
            f"{name} of shape {tuple(value.shape)} does not broadcast to the input's shape "
            f"{tuple(input.shape)}"
        )
    same_device(name, value, input)


def pixel_mask(mask: object, input: Tensor) -> None:
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        came = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(
            f"mask must be a boolean tensor, got {came}; soft masks go in weight=, and a range in "
            "data_range="
        )
    broadcastable("mask", mask, input)


def pixel_weight(weight: Tensor, input: Tensor) -> Tensor:
    """The weight, with 0 for a negative that is only rounding, such as float32's cos(π / 2)."""
    image("weight", weight)
    broadcastable("weight", weight, input)
    if not (weight.dtype.is_signed and is_cheap_to_read(weight)):
        return weight
    low, high = (float(bound) for bound in weight.detach().aminmax())
    rounding = 0.0
    if weight.is_floating_point():  # one in float64 may have been computed in float32
        rounding = 4 * max(torch.finfo(weight.dtype).eps, torch.finfo(torch.float32).eps) * high
    if not (low >= -rounding and high < math.inf):
        raise ValueError(f"weight must be non-negative and finite, got {low:g} to {high:g}")
    return weight.clamp(min=0) if low < 0 else weight


def per_image(
    name: str, value: object, count: int, device: torch.device, *, zero: bool = False
) -> float | Tensor:
    """A number, or a tensor on `device` with one for each of `count` images."""
    values = numbers_or_tensor(name, value, zero=zero)
    if not isinstance(values, Tensor):
        return values
    if values.numel() != 1 and (values.numel() != count or values.shape[0] != count):
        raise ValueError(
            f"{name} must be a number or one per image ({count}), got shape {tuple(values.shape)}"
        )
    return widest_on(values, device).reshape(-1).expand(count)


def numbers_or_tensor(name: str, value: object, *, zero: bool = False) -> float | Tensor:
    """`number`, or several of them as a tensor."""
    if is_number(value):
        return number(name, value, zero=zero)
    if isinstance(value, Tensor):
        real_tensor(name, value)
        values = value.detach()
        if is_cheap_to_read(values):
            for each in values.flatten().tolist():
                number(name, each, zero=zero)
    else:
        listed = value.tolist() if hasattr(value, "tolist") else value
        if not is_sequence(listed):
            return number(name, listed, zero=zero)
        values = torch.tensor(
            [number(name, v, zero=zero) for v in listed], dtype=torch.float64, device="cpu"
        )
    return values
