"""Output buffers that are cheap to touch for the first time."""

import ctypes
import mmap
import sys
from collections.abc import Sequence

import torch
from torch import Tensor

CPU = torch.device("cpu")
_HUGE_PAGE = 2**21

if sys.platform == "linux":
    _madvise = ctypes.CDLL(None).madvise
    _madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Like NumPy, ask Linux for huge pages: faulting in small ones can cost half a pass."""
    tensor = torch.empty(shape, dtype=dtype, device=CPU)
    if sys.platform == "linux" and tensor.nbytes >= 2 * _HUGE_PAGE:
        skipped = -tensor.data_ptr() % _HUGE_PAGE
        whole = (tensor.nbytes - skipped) // _HUGE_PAGE * _HUGE_PAGE
        _madvise(tensor.data_ptr() + skipped, whole, getattr(mmap, "MADV_HUGEPAGE", 14))
    return tensor
