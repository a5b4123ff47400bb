"""Add up the sums that a kernel's programs leave, in a fixed order and in one launch."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.runtime.gpu import launch


@triton.jit
def sums_of_rows(
    parts: tl.tensor, rows: tl.tensor, exists: tl.tensor, length: tl.tensor, BLOCK: tl.constexpr
) -> tl.tensor:
    """The float64 sums of some rows of a contiguous matrix."""
    starts = parts + rows.to(tl.int64)[:, None] * length
    totals = tl.zeros([rows.shape[0], BLOCK], tl.float64)
    for first in range(0, length, BLOCK):
        at = first + tl.arange(0, BLOCK)[None, :]
        totals += tl.load(starts + at, mask=exists[:, None] & (at < length), other=0).to(tl.float64)
    return tl.sum(totals, 1)


@triton.jit
def _add_up(
    parts: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    length: tl.tensor,
    bias: tl.tensor,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    rows = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    sums = sums_of_rows(parts, rows, rows < count, length, BLOCK) + bias
    tl.store(out + rows, sums.to(tl.float32), mask=rows < count)


def total(parts: Tensor, count: int, bias: float) -> Tensor:
    """The sum of the first `count` values, plus `bias`."""
    out = launch.empty((), torch.float32, parts)
    launch.start(_add_up, 1, parts.device, (parts, out, 1, count, float(bias)), (1, 1024))
    return out


def along_last_axis(parts: Tensor) -> Tensor:
    out = launch.empty(parts.shape[:-1], torch.float32, parts)
    arguments = parts, out, out.numel(), parts.shape[-1], 0.0
    launch.start(_add_up, -(-out.numel() // 4), parts.device, arguments, (4, 128))
    return out
