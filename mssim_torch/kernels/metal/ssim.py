"""The SSIM pass on Metal: this compiles and launches `ssim.metal`, which shows the algorithm."""

from collections.abc import Callable
from functools import cache, partial
from importlib import resources
from typing import NamedTuple, cast

import torch
from torch import Tensor

from mssim_torch.kernels.ssim import centring
from mssim_torch.kernels.ssim.spec import (
    LEAST_SHARE,
    Operands,
    Plan,
    Result,
    Run,
    check_taps,
    kept_in_volume,
    sample_pass,
    variant,
)
from mssim_torch.runtime.errors import NotCoveredError, UnavailableError, summary
from mssim_torch.runtime.tensors import ceil_div, volume, volume_strides
from mssim_torch.window import rounded_taps

__all__ = ["prepare", "sample", "variant"]

_MOST_TAPS = 15  # a thread keeps two open sums of four floats for each, in its registers
_MOST_THREADS = 128  # of a group. More would spend less on halos, but wait longer at each barrier.
_FEWEST_THREADS = 32  # they must be more than both halos
# A chunk of rows is as tall as leaves enough tasks for the largest chips' 80 cores.
_WANTED_TASKS = 640
_SHORTEST_CHUNK = 16  # it spends half of its steps on the halo already
_TALLEST_CHUNK = 128  # a thread adds its chunk up in float32, and more rows would cost digits
_TYPES = {
    torch.float32: "float",
    torch.float16: "half",
    torch.bfloat16: "bfloat",
    torch.uint16: "ushort",
    torch.uint8: "uchar",
    torch.bool: "uchar",
}

sample = partial(sample_pass, strip=_MOST_THREADS)


class _Kernel(NamedTuple):
    function: Callable[..., None]
    threads: int  # of a group: a power of two that it can run

    def launch(self, groups: int, *arguments: object) -> None:
        self.function(*arguments, threads=groups * self.threads, group_size=self.threads)


class _Kernels(NamedTuple):
    sweep: _Kernel
    add_up: _Kernel


class _Cut(NamedTuple):
    """In the order of the source's `Layout`."""

    strips: int
    chunks: int
    strip_columns: int
    chunk_rows: int


def prepare(*like: Tensor, plan: Plan, want_x: bool, want_y: bool) -> Run:
    check_taps(plan, _MOST_TAPS)
    operands = _readable(*like)
    shape = operands.x.shape
    if len(shape) > 4:
        raise NotCoveredError("takes no volumes")
    if plan.exponents is not None:
        raise NotCoveredError("takes no exponents")
    is_map = plan.output == "map"
    has_mass = (operands.weight is not None or plan.sums_errors) and not is_map
    kernels = _compiled(_definitions(operands, plan, want_x, want_y))
    if isinstance(kernels, str):
        raise UnavailableError(kernels)
    sweep, add_up = kernels
    cut = _cut(shape, plan, sweep.threads, has_gradient=want_x or want_y)
    planes = shape[:2].numel()
    parts = cut.strips * cut.chunks
    if planes * parts * sweep.threads >= 2**32 or max(shape) >= 2**30:
        raise NotCoveredError(f"counts its threads and pixels in 32 bits, got {tuple(shape)}")
    layout = [shape[1], *cut, *_axes(shape, plan), *_strides(operands)]
    numbers = plan.c1, plan.c2, plan.luminance, plan.scale, plan.l1_scale, plan.data_range
    floats = [*map(float, numbers), centring.harmless_span(plan)]
    out_shape = plan.window.map_shape(shape) if is_map else plan.window.gradient_shape(shape)

    def run(x: Tensor, y: Tensor, *others: Tensor | None) -> Result:
        empty = partial(x.new_empty, dtype=torch.float32)
        sums = empty((1 + has_mass, *shape[:2], parts))
        out_x = empty(out_shape) if want_x or is_map else None
        out_y = empty(out_shape) if want_y else None
        # Every place needs a buffer, even where the kernel will not touch it.
        inputs = [x if t is None else t for t in _readable(x, y, *others)]
        outputs = [sums if t is None else t for t in (out_x, out_y)]
        sweep.launch(planes * parts, *inputs, *outputs, sums, layout, floats)
        if is_map:
            return Result(cast(Tensor, out_x))
        if plan.output == "total" and not has_mass:
            total = empty(())
            add_up.launch(1, sums, total, planes * parts, float(plan.bias))
            return Result(total, None, out_x, out_y)
        term = empty((*sums.shape[:3], 1))
        add_up.launch(term.numel(), sums, term, parts, 0.0)
        if plan.output == "parts":
            return Result(term, None, out_x, out_y)
        value, *mass = term.squeeze(3)
        value = value.sum() + plan.bias if plan.output == "total" else value
        return Result(value, mass[0] if mass else None, out_x, out_y)

    return run


def _readable(x: Tensor, y: Tensor, *others: Tensor | None) -> Operands:
    weight, mask, ranges = others
    weight = weight if weight is None or weight.dtype in _TYPES else weight.float()
    return Operands(x, y, weight, mask, None if ranges is None else ranges.float())


def _cut(shape: torch.Size, plan: Plan, threads: int, has_gradient: bool) -> _Cut:
    # Without a gradient or L1 only windows need owners, and they are fewer than the pixels.
    owns_pixels = has_gradient or plan.l1_scale != 0 or plan.sums_errors
    window = plan.window
    _, rows, columns = volume(
        window.padded_shape(shape) if owns_pixels else window.map_shape(shape)
    )
    strip_columns = threads - (1 + has_gradient) * (window.sizes()[-1] - 1)
    strips = ceil_div(columns, strip_columns)
    wanted_chunks = ceil_div(_WANTED_TASKS, shape[:2].numel() * strips)
    chunks = ceil_div(rows, min(max(rows // wanted_chunks, _SHORTEST_CHUNK), _TALLEST_CHUNK))
    return _Cut(strips, chunks, strip_columns, chunk_rows=ceil_div(rows, chunks))


def _axes(shape: torch.Size, plan: Plan) -> list[int]:
    """The source's `Axis` for the rows, and then for the columns."""
    fields = []
    _, *axes = zip(volume(shape), plan.window.volume_borders(), kept_in_volume(plan), strict=True)
    for length, border, kept in axes:
        fields += [length, border.margin, *border.starts(length), border.step, *kept]
    return fields


def _strides(like: Operands) -> list[int]:
    """The source's `Strides` for each operand."""
    fields = []
    for tensor in like:
        if tensor is None:
            fields += [0, 0, 0, 0]
            continue
        planes = tensor[:, None] if tensor.dim() == 1 else tensor
        image, channel, _, row, column = volume_strides(planes.shape, planes.stride())
        fields += [image, channel, row, column]
    return fields


def _definitions(like: Operands, plan: Plan, want_x: bool, want_y: bool) -> str:
    """The lines that go before the source. They hold no size, so a new one compiles nothing."""
    is_map = plan.output == "map"
    weight = None if is_map else like.weight
    _, down, across = plan.window.volume_taps()

    def floats(*values: float) -> str:
        return ", ".join(f"{value:.9e}f" for value in values)

    names = {
        "X_TYPE": _TYPES[like.x.dtype],
        "Y_TYPE": _TYPES[like.y.dtype],
        "WEIGHT_TYPE": "float" if weight is None else _TYPES[weight.dtype],
        "TAPS_DOWN": floats(*rounded_taps(down, torch.float32)),
        "TAPS_ACROSS": floats(*rounded_taps(across, torch.float32)),
        "REACH_DOWN": len(down) - 1,
        "REACH_ACROSS": len(across) - 1,
        "MOST_THREADS": _MOST_THREADS,
        "WANTS_X": want_x,
        "WANTS_Y": want_y,
        "WANTS_MAP": is_map,
        "HAS_WEIGHT": weight is not None,
        "HAS_MASK": like.mask is not None,
        "HAS_RANGES": like.ranges is not None,
        "HAS_L1": plan.l1_scale != 0 or plan.sums_errors,
        "SUMS_ERRORS": plan.sums_errors,
        "HAS_STRIDES": bool(plan.strides),
        "RENORMALIZES": plan.renormalize,
        "HARMLESS_DIFFERENCE": floats(centring.HARMLESS_DIFFERENCE),
        "LONGEST_LIFT": floats(centring.LONGEST_LIFT),
        "LEAST_VARIANCE": floats(centring.least_variance(torch.float32)),
        "OWN_SQUARE": floats(centring.OWN_SQUARE),
        "LEAST_SHARE": floats(LEAST_SHARE),
    }
    return "".join(f"#define {name} {str(value).lower()}\n" for name, value in names.items())


@cache
def _compiled(definitions: str) -> _Kernels | str:
    """The kernels, or why there are none."""
    if not hasattr(torch.mps, "compile_shader"):
        return f"it needs torch 2.7 or later, got {torch.__version__}"
    try:
        source = (resources.files(__package__) / "ssim.metal").read_text(encoding="utf-8")
        library = torch.mps.compile_shader(definitions + source)
        functions = [getattr(library, name) for name in _Kernels._fields]
        limits = [min(each.max_threads_per_threadgroup, _MOST_THREADS) for each in functions]
    except Exception as error:  # Apple's compiler reports through a SyntaxError
        return f"a kernel did not compile ({summary(error)})"
    if min(limits) < _FEWEST_THREADS:
        return f"a kernel runs only {min(limits)} threads in a group, and needs {_FEWEST_THREADS}"
    threads = [1 << (limit.bit_length() - 1) for limit in limits]
    return _Kernels(*map(_Kernel, functions, threads))
