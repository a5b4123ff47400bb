"""Add up the sums that a kernel's programs leave, in a fixed order.

Either a second launch does, or the last program to finish. For that the programs share a *tally*:
a buffer for their sums, and a counter from which each takes a ticket when it is done.
"""

from functools import partial
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.runtime import modes
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.tensors import ceil_div, outside_graph_pools

TALLY_PARTS = 4096  # more would keep one warp busy for longer than another launch takes


class _Shape(NamedTuple):
    """What a program of `_add_up` loads at a time: a few values for each of its 128 threads."""

    rows: int
    block: int


_FOR_ONE_ROW = _Shape(rows=1, block=1024)
_FOR_MANY_ROWS = _Shape(rows=4, block=128)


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
    """`out` gets the sum of each of `count` rows, plus `bias`."""
    rows = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    sums = sums_of_rows(parts, rows, rows < count, length, BLOCK) + bias
    tl.store(out + rows, sums.to(tl.float32), mask=rows < count)


@triton.jit
def total_if_last(
    parts: tl.tensor, count: tl.tensor, ticket_at: tl.tensor, bias: tl.tensor, out: tl.tensor
) -> None:
    """Called by each program once it has stored its parts in a `tally`. The last adds them all.

    Its ticket releases its own parts and acquires the others'. Which one is last changes no bit.
    """
    tickets = (parts + ticket_at).to(tl.pointer_type(tl.int32))
    tl.debug_barrier()
    if tl.atomic_add(tickets, 1, sem="acq_rel") == tl.num_programs(0) - 1:
        totals = tl.zeros([256], tl.float64)
        for first in range(0, count, 256):
            at = first + tl.arange(0, 256)
            totals += tl.load(parts + at, mask=at < count, other=0, volatile=True)
        tl.store(out, (tl.sum(totals, 0) + bias).to(tl.float32))
        tl.store(tickets, 0)


_IS_INTERPRETED = launch.is_interpreted(_add_up)
_tallies: dict[tuple[torch.device, int], Tensor] = {}


def tally(like: Tensor, count: int) -> Tensor | None:
    """Room for `TALLY_PARTS` parts and then a counter at 0, if `total_if_last` can serve.

    A stream's launches never overlap, so they share one. Those of a captured graph might.
    """
    device = like.device
    if count > TALLY_PARTS or modes.is_capturing():
        return None
    if _IS_INTERPRETED:  # the interpreter can stop half way
        return like.new_zeros(TALLY_PARTS + 1, dtype=torch.float64)
    kept = _tallies.get(key := (device, launch.stream_of(device)))
    if kept is None:
        zeros = torch.zeros(TALLY_PARTS + 1, dtype=torch.float64, device="cpu")
        made = outside_graph_pools(partial(zeros.to, device), device)
        kept = _tallies.setdefault(key, made)  # another thread may have been first
    return kept


def total(parts: Tensor, bias: float) -> Tensor:
    """The sum of all values, plus `bias`."""
    out = launch.empty((), torch.float32, parts)
    arguments = parts, out, 1, parts.numel(), float(bias)
    launch.start(_add_up, 1, parts.device, arguments, _FOR_ONE_ROW)
    return out


def along_last_axis(parts: Tensor) -> Tensor:
    out = launch.empty(parts.shape[:-1], torch.float32, parts)
    arguments = parts, out, out.numel(), parts.shape[-1], 0.0
    launch.start(
        _add_up, ceil_div(out.numel(), _FOR_MANY_ROWS.rows), parts.device, arguments, _FOR_MANY_ROWS
    )
    return out
