"""Which of torch's tracers and transforms is watching the current call."""

import math
import operator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_REAL = (Tensor, torch.nn.Parameter)
_NO_DISPATCH = Tensor.__torch_dispatch__


def is_transformed() -> bool:
    """Whether the call is inside `torch.func.grad`, `vmap` or one of their kin."""
    return torch._C._are_functorch_transforms_active()


def is_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_plain(*tensors: Tensor | None) -> bool:
    """Whether these tensors' memory holds their values and nothing traces what is done to them."""
    if torch.compiler.is_compiling() or is_transformed() or is_forward_mode():
        return False
    if torch._C._len_torch_dispatch_stack() or torch._C._get_tracing_state():
        return False
    for tensor in tensors:
        if tensor is None:
            continue
        if type(tensor) not in _REAL and type(tensor).__torch_dispatch__ is not _NO_DISPATCH:
            return False
        if tensor.is_neg() or torch._C._functorch.is_legacy_batchedtensor(tensor):
            return False
    return True


def is_cheap_to_read(tensor: Tensor) -> bool:
    """Whether checking its values neither waits on a device nor breaks a traced graph."""
    return is_plain(tensor) and tensor.is_cpu and tensor.numel() > 0


def constant(value: Any) -> Any:
    """Pin a number that `torch.compile(dynamic=True)` would treat as a variable."""
    if not torch.compiler.is_compiling():
        return value
    # The tracer has no symbolic form of either function.
    return operator.index(value) if isinstance(value, int) else math.fsum([value])


def has_float64(device: torch.device) -> bool:
    if device.type == "xpu":
        return bool(torch.xpu.get_device_properties(device).has_fp64)
    return device.type != "mps"
