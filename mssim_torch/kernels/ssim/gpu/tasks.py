"""How a pass is cut into tasks, each a strip of columns and a chunk of rows for one warp."""

from functools import lru_cache
from typing import NamedTuple

import torch

from mssim_torch.runtime.gpu.launch import Hardware
from mssim_torch.runtime.gpu.pixels import Extent, extent_of
from mssim_torch.runtime.tensors import volume
from mssim_torch.window import Window, rounded_taps

# With their registers, a multiprocessor holds this many warps that form a gradient, or only sums.
_RESIDENT_WARPS = {True: 8, False: 12}
# A lane adds its chunk up in float32. The shortest chunk spends most of its steps on the halo.
SHORTEST_CHUNK, TALLEST_CHUNK = 4, 256
_START_UP_STEPS = 4  # what a task costs before its first row


class Cut(NamedTuple):
    tasks: int
    first_slice: int
    slices: int
    chunks: int
    strips: int
    chunk_rows: int
    steps: int  # rows that a task reads


class Variant(NamedTuple):
    """The sweep's compile-time constants, in its order."""

    deep: tuple[float, ...]
    down: tuple[float, ...]
    across: tuple[float, ...]
    pads: tuple[int, ...]
    padding: str
    output: str
    l1: bool
    span: int
    lanes: int
    tasks: int
    prefetch: bool


class Layout(NamedTuple):
    extent: Extent
    out_shape: list[int]
    out_size: Extent
    sums_shape: tuple[int, int, int]
    cut: Cut
    variant: Variant
    programs: int


def strip_columns(lanes: int, window_rows: int) -> int:
    """Two columns to each of 32 lanes, as long as their open windows' sums fit in registers."""
    return 64 if window_rows <= 11 else lanes


def chunk_rows(rows: int, strips: int, halo: int, resident: int) -> int:
    """The height that takes the fewest steps, if `resident` warps run at a time.

    Short chunks give a small job enough warps, and tall ones spend less on their halos.
    """

    def steps(height: int) -> int:
        chunks = -(-rows // height)
        return -(-strips * chunks // resident) * (height + halo + _START_UP_STEPS)

    counts = range(-(-rows // TALLEST_CHUNK), -(-rows // SHORTEST_CHUNK) + 1)
    return min({-(-rows // count) for count in counts}, key=lambda h: (steps(h), -h))


@lru_cache(maxsize=1024)
def layout_of(
    shape: torch.Size,
    window: Window,
    output: str,
    l1: bool,
    masked: bool,
    hardware: Hardware,
    slab: range | None = None,
) -> Layout:
    """For all slices of windows, or those in `slab`."""
    deep, down, across = (tuple(rounded_taps(taps, torch.float32)) for taps in window.volume_taps())
    adjoint = output in ("gradient", "fields")
    slab = slab or range(volume(window.map_shape(shape))[0])
    # Without a gradient or L1 only windows need owners, and they are fewer than the pixels.
    _, rows, columns = volume((window.padded_shape if adjoint or l1 else window.map_shape)(shape))
    span, layers = strip_columns(hardware.lanes, len(down)), shape[0] * shape[1] * len(slab)
    strips, tall = -(-columns // (span - (len(across) - 1) * adjoint)), len(down) - 1
    resident = hardware.multiprocessors * _RESIDENT_WARPS[adjoint]
    height = chunk_rows(rows, layers * strips, tall * (1 + adjoint), resident)
    chunks = -(-rows // height)
    tasks = layers * chunks * strips
    together = min(1 << (tasks - 1).bit_length(), 256) if hardware.interpreted else 1
    out_shape = window.gradient_shape(shape) if adjoint else window.map_shape(shape)
    cut = Cut(
        tasks=tasks,
        first_slice=slab.start,
        slices=len(slab),
        chunks=chunks,
        strips=strips,
        chunk_rows=height,
        steps=height + tall * (2 if adjoint and chunks > 1 else 1),
    )
    variant = Variant(
        deep,
        down,
        across,
        pads=window.volume_pads(),
        padding=window.padding,
        output=output,
        l1=l1,
        span=span,
        lanes=hardware.lanes,
        tasks=together,
        prefetch=len(deep) == 1 and not masked,  # with a mask it would spill
    )
    return Layout(
        extent=extent_of(shape),
        out_shape=out_shape,
        out_size=extent_of(out_shape),
        sums_shape=(shape[0], shape[1], len(slab) * chunks * strips),
        cut=cut,
        variant=variant,
        programs=-(-tasks // together),
    )
