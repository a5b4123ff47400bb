"""The gate on what a kernel may read, and which of torch's tracers is watching the call."""

import math
import operator
import re
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

_REAL = (Tensor, torch.nn.Parameter)
_NO_DISPATCH = Tensor.__torch_dispatch__
_SYMBOLIC_MODES = list(torch._C._TorchDispatchModeKey.__members__.values())

# Any other dispatch key means that the values are not simply what the memory holds: negated or
# zero by a flag, batched, functionalised, sparse, or whatever torch adds next.
_HARMLESS_KEY = re.compile(r"ADInplaceOrView|Autograd\w+|Autocast\w+|Named")
_DENSE_KEYS = re.compile(
    r"CPU|CUDA|HIP|MPS|XPU|Meta|HPU|MTIA|PrivateUse1|(XLA|Lazy)( Functionalize)?"
)
_is_dense: dict[int, bool] = {}  # for each set of keys that has been met
_Number = TypeVar("_Number", int, float)

# On a module's `forward`: TorchScript passes it over, and so can script a model that holds it.
unscripted = torch.jit.unused
# Whether the call is inside `torch.func.grad`, `vmap` or one of their kin.
is_transformed = torch._C._are_functorch_transforms_active


def is_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_symbolic() -> bool:
    """Whether a graph is being traced, so that new tensors may have no values."""
    if torch.compiler.is_compiling() or torch._C._get_tracing_state():
        return True
    return any(torch._C._get_dispatch_mode(key) is not None for key in _SYMBOLIC_MODES)


def is_watched() -> bool:
    """Whether anything but autograd follows what is done to tensors, and would miss a kernel."""
    return bool(
        torch.compiler.is_compiling()
        or is_transformed()
        or is_forward_mode()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._get_tracing_state()
    )


def is_wrapper(tensor: Tensor) -> bool:
    """Whether its class handles operators itself, and so must be shown a kernel as one."""
    return type(tensor) not in _REAL and type(tensor).__torch_dispatch__ is not _NO_DISPATCH


def has_memory(tensor: Tensor) -> bool:
    """Whether the tensor's address and strides lead to its values."""
    keys = torch._C._dispatch_keys(tensor)
    dense = _is_dense.get(bits := keys.raw_repr())
    if dense is None:
        names = re.findall(r"\w+", str(keys))[1:]
        telling = " ".join(name for name in names if not _HARMLESS_KEY.fullmatch(name))
        dense = _is_dense[bits] = bool(_DENSE_KEYS.fullmatch(telling))
    if dense and (tensor.is_cuda or tensor.is_cpu) and not tensor.untyped_storage().nbytes():
        _refuse_if_freed(tensor)
    return dense


def _refuse_if_freed(tensor: Tensor) -> None:
    if tensor.numel():
        raise ValueError(
            f"a tensor of shape {tuple(tensor.shape)} has had its storage freed, as sharded "
            "training does between uses: pass one that holds its values"
        )


def is_plain(*tensors: Tensor | None) -> bool:
    """Whether a kernel could read these tensors, and no tracer would miss it."""
    if is_watched():
        return False
    for tensor in tensors:  # noqa: SIM110, since every step runs this and `all` costs twice as much
        if tensor is not None and not has_memory(tensor):
            return False
    return True


def are_readable(tensors: Sequence[Tensor | None]) -> bool:
    """Whether a kernel's launcher can take the tensors as they are."""
    for tensor in tensors:
        if tensor is not None and not (type(tensor) in _REAL and has_memory(tensor)):
            return False
    return True


def ordinary(tensor: Tensor) -> Tensor:
    """The same values in an ordinary tensor, where there is one to be had.

    A subclass's `__torch_function__` is dropped: it is written for images, and not for the
    pieces that they are cut into here.
    """
    if type(tensor) not in _REAL and not is_wrapper(tensor):
        tensor = tensor.as_subclass(Tensor)
    return tensor.clone() if tensor._is_zerotensor() or tensor.is_neg() else tensor


def is_cheap_to_read(tensor: Tensor) -> bool:
    """Whether checking its values neither waits on a device nor breaks a traced graph."""
    return tensor.is_cpu and is_plain(tensor) and tensor.numel() > 0


def can_wait_for(tensor: Tensor) -> bool:
    """Whether it has values that the host may read, if need be by waiting on its device."""
    if not is_plain(tensor) or tensor.is_meta or tensor.numel() == 0:
        return False
    return not (tensor.is_cuda and is_capturing())


def is_capturing() -> bool:
    """Whether a CUDA graph is being captured, so that nothing may wait or be set up."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any([t is not None and t.requires_grad for t in tensors])


def is_known(condition: bool) -> bool:
    """Whether a condition on sizes holds. Unlike `if`, this never makes a tracer start again.

    Under `torch.compile(dynamic=True)` a condition on a size that may vary is a symbol, not True.
    """
    return condition is True if torch.compiler.is_compiling() else condition


def is_variable(number: float) -> bool:
    """Whether `torch.compile` has seen it change, and now traces it as a symbol."""
    return torch.compiler.is_compiling() and not (is_known(number > 0) or is_known(number <= 0))


def constant(value: _Number) -> _Number:
    """Pin a number that `torch.compile(dynamic=True)` would treat as a variable."""
    if not torch.compiler.is_compiling():
        return value
    # The tracer has no symbolic form of either function.
    return operator.index(value) if isinstance(value, int) else math.fsum([value])
