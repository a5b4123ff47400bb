"""Jobs: records of numbers, which Python fills in and a kernel reads as a C struct.

A job is a named tuple, or a dataclass if the kernel writes to it. Each field is an `int`, a `bool`,
a `float` or another such record, and every number takes eight bytes.
"""

import struct
from functools import cache

import numpy as np
from torch import Tensor

from mssim_torch.runtime.cpu.hints import Address

_KINDS = {int: np.int64, bool: np.int64, float: np.float64}


@cache
def record_of(job: type) -> np.dtype:
    """The dtype by which a kernel reads a job of that class."""
    hints = job.__annotations__.items()
    return np.dtype([(name, _KINDS.get(hint) or record_of(hint)) for name, hint in hints])


def packed(job: object) -> bytes:
    fields = list(job if isinstance(job, tuple) else vars(job).values())
    kind: type = type(job)
    layout, nested = _layout(kind)
    for place in nested:
        fields[place] = packed(fields[place])
    return layout.pack(*fields)


@cache
def _layout(job: type) -> tuple[struct.Struct, list[int]]:
    """How to pack the fields, and which of them are records that must be packed first."""
    kinds = [record_of(job)[name] for name in job.__annotations__]
    codes = [f"{k.itemsize}s" if k.names else "d" if k.kind == "f" else "q" for k in kinds]
    nested = [place for place, kind in enumerate(kinds) if kind.names]
    return struct.Struct("=" + "".join(codes)), nested


def address(tensor: Tensor | None) -> Address:
    """Whether there is a tensor goes in a field of its own: no kernel tests an address."""
    return 0 if tensor is None else tensor.data_ptr()
