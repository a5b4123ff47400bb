"""Jobs: named tuples of numbers, which Python fills in and a kernel reads as a C record."""

import struct
from functools import cache
from typing import Any

import numpy as np
from torch import Tensor

_KINDS = {int: np.int64, bool: np.int64, float: np.float64}


@cache
def record_of(job: Any) -> np.dtype:
    """The dtype of a named tuple class whose fields are `int`, `bool`, `float` or such classes."""
    hints = job.__annotations__.items()
    return np.dtype([(name, _KINDS.get(hint) or record_of(hint)) for name, hint in hints])


def packed(job: Any) -> bytes:
    layout, nested = _layout(job.__class__)
    if nested:
        job = list(job)
        for i in nested:
            job[i] = packed(job[i])
    return layout.pack(*job)


@cache
def _layout(job: Any) -> tuple[struct.Struct, list[int]]:
    kinds = [record_of(job)[name] for name in job._fields]
    codes = [f"{k.itemsize}s" if k.names else "d" if k.kind == "f" else "q" for k in kinds]
    return struct.Struct("=" + "".join(codes)), [i for i, kind in enumerate(kinds) if kind.names]


def address(tensor: Tensor | None) -> int:
    """Whether there is a tensor goes in a field of its own: no kernel tests an address."""
    return 0 if tensor is None else tensor.data_ptr()
