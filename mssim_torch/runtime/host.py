"""`backend="numba"` for tensors on another device: copy them to the CPU, and the result back.

A whole public call is wrapped, so that a loss or a restorer of many kernels copies only once.
Autograd follows the copies, and so returns each gradient on its tensor's own device.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from mssim_torch.runtime.keywords import explain_unknown
from mssim_torch.runtime.tensors import has_float64, moved, rebuilt

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def on_cpu_for_numba(
    function: Callable[_Arguments, _Value], is_sparse: bool = False
) -> Callable[_Arguments, _Value]:
    """For a function with the keyword `backend`, or a method of an object with that attribute.

    Every score and restorer comes through here, so this also explains an unknown keyword.

    Args:
        is_sparse: for the sparse restorers, "auto" does the same on a device without float64, such
            as MPS. That has some of their operators only from torch 2.10.
    """

    @wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Value:
        owner = arguments[0] if arguments else None
        backend = owner.backend if isinstance(owner, torch.nn.Module) else keywords.get("backend")
        home = None
        if backend == "numba" or (is_sparse and backend in (None, "auto")):
            home = _device_of([*arguments, *keywords.values()])
            home = None if home and backend != "numba" and has_float64(home) else home
        if home is not None:
            arguments = _converted(arguments, _to_cpu)
            keywords = {name: _converted(value, _to_cpu) for name, value in keywords.items()}  # type: ignore[assignment]
        try:
            result = function(*arguments, **keywords)
        except TypeError:
            is_method = isinstance(owner, torch.nn.Module)
            name = f"{type(owner).__name__}.{function.__name__}" if is_method else function.__name__
            explain_unknown(function, name, keywords)
            raise
        return result if home is None else _converted(result, lambda each: moved(each, home))

    return call


def on_cpu_if_need_be(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    return on_cpu_for_numba(function, is_sparse=True)


def _device_of(values: list[object]) -> torch.device | None:
    """That of the first tensor, unless it is the CPU or holds no values."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    first = tensors[0] if tensors else None  # torch 2.6 cannot compile `next` with a default
    return None if first is None or first.is_cpu or first.is_meta else first.device


def _to_cpu(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_meta else tensor.cpu()


def _converted(value: _Value, convert: Callable[[Tensor], Tensor]) -> _Value:
    """A tensor, a tuple or a record with an `image`, with its tensors converted."""
    if isinstance(value, Tensor):
        return convert(value)  # type: ignore[return-value]
    if isinstance(value, tuple):
        return rebuilt(value, [_converted(each, convert) for each in value])
    if is_dataclass(value) and isinstance(getattr(value, "image", None), Tensor):
        changes = {f.name: _converted(getattr(value, f.name), convert) for f in fields(value)}
        return replace(value, **changes)  # type: ignore[type-var]
    return value
