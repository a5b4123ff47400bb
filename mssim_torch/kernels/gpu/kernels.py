"""The three kernels: each plane's frame, the fused sweep, and a volume's last blur.

No size or stride is specialised on, so a new image size never recompiles.
"""

import inspect
from typing import Any

import triton
import triton.language as tl

from mssim_torch.kernels.gpu.pieces import (
    blur,
    centred,
    closed_form,
    read,
    routes,
    source,
    widen_left,
    widen_right,
)


def _kernel(function: Any) -> Any:
    parameters = inspect.signature(function).parameters
    variables = [name for name, p in parameters.items() if p.annotation is not tl.constexpr]
    return triton.jit(
        function, do_not_specialize=variables, do_not_specialize_on_alignment=variables
    )


@triton.jit
def _view(pointer: tl.tensor, strides: tl.tuple, plane: tl.tensor, channels: tl.tensor) -> tl.tuple:
    wide = ()
    for i in tl.static_range(5):  # the interpreter would take small strides as 32-bit
        wide += (tl.cast(strides[i], tl.int64),)
    return (pointer + plane // channels * wide[0] + plane % channels * wide[1],) + wide[2:]


@_kernel
def find_frames(
    x: tl.tensor, xn: tl.int64, xc: tl.int64, xz: tl.int64, xr: tl.int64, xs: tl.int64,
    y: tl.tensor, yn: tl.int64, yc: tl.int64, yz: tl.int64, yr: tl.int64, ys: tl.int64,
    mask: tl.tensor, mn: tl.int64, mc: tl.int64, mz: tl.int64, mr: tl.int64, ms: tl.int64,
    channels: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32,
    frames: tl.tensor, ranges: tl.tensor, data_range: tl.float32, SAMPLES: tl.constexpr,
) -> None:  # fmt: skip
    """Store each plane's frame: the means of (x + y) / 2 and x - y, and 1 / range.

    The means come from a lattice of pixels, which shifts until it meets a finite, unmasked one.
    """
    plane = tl.program_id(0)
    pixels = tl.cast(depth, tl.int64) * height * width
    spacing = tl.cdiv(pixels, SAMPLES) | 1
    shift, level, gap, count = spacing * 0, 0.0, 0.0, 0.0
    while (count == 0) & (shift < spacing):
        at = tl.arange(0, SAMPLES) * spacing + shift
        z, row, column, usable = (
            at // width // height,
            at // width % height,
            at % width,
            at < pixels,
        )
        a = read(_view(x, (xn, xc, xz, xr, xs), plane, channels), z, row, column, usable)
        b = read(_view(y, (yn, yc, yz, yr, ys), plane, channels), z, row, column, usable)
        if mask is not None:
            kept = _view(mask, (mn, mc, mz, mr, ms), plane, channels)
            usable &= read(kept, z, row, column, usable) != 0
        usable &= tl.abs(a) + tl.abs(b) < 1e30
        level, gap = tl.sum(tl.where(usable, a + b, 0.0)), tl.sum(tl.where(usable, a - b, 0.0))
        count = tl.sum(usable.to(tl.float32))
        shift += 1
    if ranges is not None:
        data_range = tl.load(ranges + plane // channels).to(tl.float32)
    frame = frames + tl.cast(plane, tl.int64) * 3
    tl.store(frame, level / tl.maximum(2 * count, 1.0))
    tl.store(frame + 1, gap / tl.maximum(count, 1.0))
    tl.store(frame + 2, 1 / data_range)


@triton.jit
def _open_plane(
    tensors: tl.tuple, strides: tl.tuple, frames: tl.tensor, plane: tl.tensor, channels: tl.tensor
) -> tl.tuple:
    """The views of x, y and the mask if any, and the plane's frame."""
    views = ()
    for i in tl.static_range(len(tensors)):
        views += (_view(tensors[i], strides[i], plane, channels),)
    frame = frames + tl.cast(plane, tl.int64) * 3
    return views, (tl.load(frame), tl.load(frame + 1), tl.load(frame + 2))


@triton.jit
def _read_row(
    views: tl.tuple, frame: tl.tuple, z: tl.tuple, row: tl.tuple, columns: tl.tuple
) -> tl.tuple:
    """A row of (u, d) and one of x - y. The slice, row and columns are pairs from `source`."""
    pairs, errors = (), ()
    for j in tl.static_range(len(columns)):
        u, d, error = centred(
            views, frame, z[0], row[0], columns[j][0], z[1] & row[1] & columns[j][1]
        )
        pairs, errors = pairs + (tl.join(u, d),), errors + (error,)
    return pairs, errors


@triton.jit
def _with_squares(pairs: tl.tuple) -> tl.tuple:
    moments = ()
    for j in tl.static_range(len(pairs)):
        moments += (tl.join(pairs[j], pairs[j] * pairs[j]),)
    return moments


@triton.jit
def _add_slice(sums: tl.tuple, moments: tl.tuple, k: tl.tensor, DEEP: tl.constexpr) -> tl.tuple:
    tap, added = tl.cast(DEEP[0], tl.float32), ()
    for i in tl.static_range(1, len(DEEP)):
        tap = tl.where(k == i, DEEP[i], tap)
    for j in tl.static_range(len(sums)):
        added += (sums[j] + moments[j] * tap,)
    return added


@triton.jit
def _zeros(like: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    zeros = ()
    for _ in tl.static_range(COUNT):
        zeros += (like,)
    return zeros


@_kernel
def sweep(
    x: tl.tensor, xn: tl.int64, xc: tl.int64, xz: tl.int64, xr: tl.int64, xs: tl.int64,
    y: tl.tensor, yn: tl.int64, yc: tl.int64, yz: tl.int64, yr: tl.int64, ys: tl.int64,
    mask: tl.tensor, mn: tl.int64, mc: tl.int64, mz: tl.int64, mr: tl.int64, ms: tl.int64,
    channels: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32, frames: tl.tensor,
    weight: tl.tensor, wn: tl.int64, wc: tl.int64, wz: tl.int64, wr: tl.int64, ws: tl.int64,
    out: tl.tensor, out_height: tl.int32, out_width: tl.int32, sums: tl.tensor,
    tasks: tl.int32, first_slice: tl.int32, slices: tl.int32, chunks: tl.int32, strips: tl.int32,
    chunk_rows: tl.int32, steps: tl.int32,
    c1: tl.float32, c2: tl.float32, luminance: tl.float32, scale: tl.float32, l1_scale: tl.float32,
    DEEP: tl.constexpr, DOWN: tl.constexpr, ACROSS: tl.constexpr, PADS: tl.constexpr,
    PADDING: tl.constexpr, OUTPUT: tl.constexpr, L1: tl.constexpr,
    SPAN: tl.constexpr, LANES: tl.constexpr, TASKS: tl.constexpr,
) -> None:  # fmt: skip
    """One warp walks down a strip of columns, with the open windows' sums in registers.

    Reading row t completes the windows that start at row t - TALL, and with them the gradient of
    the pixels in that row. OUTPUT is "sums", "map", "gradient", or for volumes "fields": the three
    coefficients, blurred within their slice. A GPU runs one task in a program. The interpreter,
    whose cost is per operation, runs TASKS side by side.
    """
    TALL: tl.constexpr = len(DOWN) - 1
    WIDE: tl.constexpr = len(ACROSS) - 1
    ADJOINT: tl.constexpr = OUTPUT == "gradient" or OUTPUT == "fields"
    HALO: tl.constexpr = WIDE if ADJOINT else 0  # windows computed only for the gradient's sake
    COLUMNS: tl.constexpr = SPAN // LANES
    CROP: tl.constexpr = 1 if PADDING == "zeros" else 0
    thread = tl.arange(0, TASKS * LANES)
    task = tl.program_id(0)
    if TASKS > 1:
        task = tl.minimum(task * TASKS + thread // LANES, tasks - 1)
    layer = task // (strips * chunks)
    plane, z = layer // slices, first_slice + layer % slices
    top, slot = task // strips % chunks * chunk_rows, thread % LANES * COLUMNS
    first = tl.maximum(top - TALL, 0) if ADJOINT else top
    column = task % strips * (SPAN - HALO) - HALO + slot
    window_rows, window_columns = height + 2 * PADS[1] - TALL, width + 2 * PADS[2] - WIDE

    tensors = (x, y)
    if mask is not None:
        tensors += (mask,)
    strides = (xn, xc, xz, xr, xs), (yn, yc, yz, yr, ys), (mn, mc, mz, mr, ms)
    views, frame = _open_plane(tensors, strides, frames, plane, channels)
    out_size = tl.cast(out_height, tl.int64) * out_width

    near, far, places = (), (), ()
    for j in tl.static_range(COLUMNS):
        near += (source(column + j, width, PADS[2], PADDING),)
        pixel, inside = source(column + (j + SPAN), width, PADS[2], PADDING)
        far += ((pixel, inside & (slot + j < WIDE)),)
        # A column's position, whether a window starts there, and whether this task owns it.
        places += (
            (column + j, (column + j >= 0) & (column + j < window_columns), slot + j >= HALO),
        )
    SHUFFLES: tl.constexpr = (WIDE + COLUMNS - 1) // COLUMNS
    rightwards = routes(thread, SHUFFLES, 1, LANES, 1 if len(DEEP) == 1 else 2)
    leftwards = routes(thread, SHUFFLES, -1, LANES, 2)
    own_slice = source(z, depth, PADS[0], PADDING)
    if weight is not None:
        weights = _view(weight, (wn, wc, wz, wr, ws), plane, channels)

    zero = tl.zeros([TASKS * LANES], tl.float32)
    total, mass, bottom = zero.to(tl.float64), zero.to(tl.float64), top + chunk_rows
    nothing = tl.join(tl.join(zero, zero), tl.join(zero, zero))
    open_moments, open_fields = _zeros(nothing, COLUMNS * TALL), _zeros(nothing, COLUMNS * TALL)
    for step in tl.range(steps, disable_licm=True):  # hoisted addresses would spill
        row = first + step
        reading = source(row, height, PADS[1], PADDING)
        if len(DEEP) == 1:  # squaring again is cheaper than shuffling the squares
            pairs, errors = _read_row(views, frame, own_slice, reading, near + far)
            wide = _with_squares(widen_right(pairs[:COLUMNS], pairs[COLUMNS:], rightwards, WIDE))
        else:
            blurred = _zeros(nothing, 2 * COLUMNS)
            for k in range(len(DEEP)):
                other = source(z + k, depth, PADS[0], PADDING)
                squares = _with_squares(_read_row(views, frame, other, reading, near + far)[0])
                blurred = _add_slice(blurred, squares, k, DEEP)
            wide = widen_right(blurred[:COLUMNS], blurred[COLUMNS:], rightwards, WIDE)
        moments, open_moments = blur(wide, open_moments, DOWN, ACROSS)
        if L1:
            real_row = (row >= top) & (row < bottom) & (reading[0] == row - PADS[1])
            for j in tl.static_range(COLUMNS):
                real = real_row & places[j][2] & (near[j][0] == places[j][0] - PADS[2])
                total += tl.where(real, tl.abs(errors[j]) * l1_scale, 0.0).to(tl.float64)

        if step >= TALL:
            row -= TALL
            own_row, losses, counted, fields = (row >= top) & (row < bottom), zero, zero, ()
            for j in tl.static_range(COLUMNS):
                exists = (row < window_rows) & places[j][1]
                w = exists.to(tl.float32)
                if weight is not None:
                    w = read(weights, z, row, places[j][0], exists)
                loss, coefficients = closed_form(moments[j], w, frame, (c1, c2, luminance))
                mine = exists & own_row & places[j][2]
                losses += tl.where(mine, w * loss, 0.0)
                counted += tl.where(mine, w, 0.0)
                fields += (coefficients,)
                if OUTPUT == "map":
                    at = layer * out_size + tl.cast(row, tl.int64) * out_width + places[j][0]
                    tl.store(out + at, 1 - loss, mask=mine)
            total += (losses * scale).to(tl.float64)
            if weight is not None:
                mass += counted.to(tl.float64)

            if ADJOINT:
                fields, open_fields = blur(
                    widen_left(fields, leftwards, WIDE), open_fields, DOWN, ACROSS
                )
                # Zeros have no gradient. That of other padding is folded back afterwards.
                out_row = tl.cast(row, tl.int64) - CROP * PADS[1]
                own_row &= (out_row >= 0) & (out_row < out_height)
                pixel_row = source(row, height, PADS[1], PADDING)[0]
                for j in tl.static_range(COLUMNS):
                    slopes, bases = tl.split(fields[j])
                    along_u, along_d = tl.split(slopes)
                    base = tl.split(bases)[0]
                    out_column = places[j][0] - CROP * PADS[2]
                    at = out_row * out_width + out_column
                    mine = own_row & places[j][2] & (out_column >= 0) & (out_column < out_width)
                    if OUTPUT == "fields":
                        at += 3 * out_size * layer
                        tl.store(out + at, along_u, mask=mine)
                        tl.store(out + at + out_size, along_d, mask=mine)
                        tl.store(out + at + 2 * out_size, base, mask=mine)
                    else:
                        u, d, error = centred(views, frame, z, pixel_row, near[j][0], mine)
                        gradient = (base + u * along_u + d * along_d) * (-scale * frame[2])
                        if L1:
                            real = near[j][0] == places[j][0] - PADS[2]
                            real &= (pixel_row == row - PADS[1]) & (error != 0)
                            gradient += tl.where(real, tl.where(error > 0, 1, -1) * l1_scale, 0.0)
                        tl.store(out + layer * out_size + at, gradient, mask=mine)

    done = tl.program_id(0) * TASKS + tl.arange(0, TASKS)
    tl.store(sums + done, tl.sum(total.reshape(TASKS, LANES), 1), mask=done < tasks)
    tl.store(sums + tasks + done, tl.sum(mass.reshape(TASKS, LANES), 1), mask=done < tasks)


@_kernel
def spread_slices(
    x: tl.tensor, xn: tl.int64, xc: tl.int64, xz: tl.int64, xr: tl.int64, xs: tl.int64,
    y: tl.tensor, yn: tl.int64, yc: tl.int64, yz: tl.int64, yr: tl.int64, ys: tl.int64,
    mask: tl.tensor, mn: tl.int64, mc: tl.int64, mz: tl.int64, mr: tl.int64, ms: tl.int64,
    channels: tl.int32, depth: tl.int32, height: tl.int32, width: tl.int32, frames: tl.tensor,
    fields: tl.tensor,
    out: tl.tensor, out_depth: tl.int32, out_height: tl.int32, out_width: tl.int32,
    first_slice: tl.int32, slices: tl.int32, scale: tl.float32,
    DEEP: tl.constexpr, PADS: tl.constexpr, PADDING: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Add a slab of fields, blurred across slices, into the gradient of the slices it reaches."""
    CROP: tl.constexpr = 1 if PADDING == "zeros" else 0
    size, reached = out_height * out_width, slices + len(DEEP) - 1
    layer, blocks = tl.program_id(0) // tl.cdiv(size, BLOCK), tl.cdiv(size, BLOCK)
    plane, local = tl.cast(layer // reached, tl.int64), layer % reached
    at = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    out_slice = first_slice + local - CROP * PADS[0]
    own = (at < size) & (out_slice >= 0) & (out_slice < out_depth)

    tensors = (x, y)
    if mask is not None:
        tensors += (mask,)
    strides = (xn, xc, xz, xr, xs), (yn, yc, yz, yr, ys), (mn, mc, mz, mr, ms)
    views, frame = _open_plane(tensors, strides, frames, plane, channels)
    z = source(first_slice + local, depth, PADS[0], PADDING)[0]
    row = source(at // out_width + CROP * PADS[1], height, PADS[1], PADDING)[0]
    column = source(at % out_width + CROP * PADS[2], width, PADS[2], PADDING)[0]
    u, d, _ = centred(views, frame, z, row, column, own)
    gradient = tl.zeros([BLOCK], tl.float32)
    for k in tl.static_range(len(DEEP)):
        field = fields + (plane * slices + local - k) * 3 * size + at
        held = own & (local - k >= 0) & (local - k < slices)
        along = u * tl.load(field, held, 0.0) + d * tl.load(field + size, held, 0.0)
        gradient += (along + tl.load(field + size + size, held, 0.0)) * DEEP[k]
    target = out + (plane * out_depth + out_slice) * size + at
    tl.store(target, tl.load(target, own) - gradient * (scale * frame[2]), mask=own)
