"""First looks at the data, for the warnings that need its values.

Reading a value makes a GPU wait. So each look is taken once: in the first call of each module, and
in the process's first call of a function.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.options import Options
from mssim_torch.functional.units import FAR_ABOVE, FAR_BELOW, given_range, implied_range
from mssim_torch.kernels.pyramid import block_mean, halved_shape, scales
from mssim_torch.kernels.ssim.centring import FAR, harmless_spans
from mssim_torch.kernels.ssim.spec import Operands, Plan
from mssim_torch.runtime.errors import check_again, warn_the_caller
from mssim_torch.runtime.modes import can_wait_for, ordinary
from mssim_torch.runtime.operations import chosen_backend
from mssim_torch.runtime.tensors import working_dtype
from mssim_torch.window import Window, whole_windows

_PIECE = 2**20  # pixels whose peak is found at once
# The share of its windows that an image should keep, against that of its pixels. Solid regions keep
# more unless they are hardly wider than the window; 2% of the pixels missing at random keep less.
_FEWEST_WINDOWS = 0.1
_CALM = 0.01  # the share of their distance from the centre within which neighbours are alike
_FEWEST_PIXELS = 25  # of a patch that can fill most of a window
_MOST_PLANES = 8  # that are copied to the host

_is_looking = ContextVar("is_looking", default=True)


@contextlib.contextmanager
def without_a_look() -> Iterator[None]:
    """For passes over images of our own making, which the user could not mask."""
    token = _is_looking.set(False)
    try:
        yield
    finally:
        _is_looking.reset(token)


class Looks:
    """Which have been taken. A module's own count for the process too, which would repeat them."""

    has_seen_units = False
    has_seen_digits = False
    covered_scales = 0  # how many scales of a mask have been looked at

    def is_any_due(self, options: Options, input: Tensor, scale_count: int) -> bool:
        needs_units = options.data_range is None and not self.has_seen_units
        has_windows = options.mask is not None and options.mask_mode == "windows"
        needs_coverage = has_windows and scale_count > self.covered_scales
        return needs_units or needs_coverage or self._needs_digits(options.backend, input)

    def at_units(
        self, input: Tensor, target: Tensor, mask: Tensor | None, sets_floor: bool
    ) -> None:
        """Warn if the target's values are far from the range that its dtype implies.

        `sets_floor` is for the Weberized distances, which use the range for nothing else.
        """
        if self.has_seen_units:
            return
        check_again()
        checks.pair(input, target)
        if mask is not None:
            checks.pixel_mask(mask, input)
        if not (can_wait_for(target) and (mask is None or can_wait_for(mask))):
            return
        assumed = implied_range(input.dtype, target.dtype)
        peak = _peak(target.detach(), mask)
        # A blank target tells nothing, and on the CPU it costs no wait to look at the next.
        if peak > 0 or not target.is_cpu:
            self.has_seen_units = process.has_seen_units = True
        if peak > FAR_ABOVE * assumed or 0 < peak < FAR_BELOW * assumed:
            advice = (
                f"Pass the images' own range as data_range, or data_range={assumed:g} if that is "
                "right."
            )
            if sets_floor:
                advice += (
                    " But for HDR pass floor, the darkest level that matters. A range only sets "
                    "floor = data_range / 255, and below that errors count as plain ones."
                )
            warn_the_caller(
                f"target reaches a magnitude of {peak:g}, but data_range=None means {assumed:g} "
                f"for {target.dtype} images. {advice}"
            )

    def _needs_digits(self, backend: str, x: Tensor) -> bool:
        """Numba looks after its own rounding."""
        if self.has_seen_digits or not isinstance(x, Tensor):
            return False
        return backend != "numba" and not (backend == "auto" and x.is_cpu)

    def at_digits(self, pixels: Operands, plan: Plan) -> None:
        """Warn if the images differ on a calm patch that lies far from the rest of its plane."""
        x, y = pixels.x, pixels.y
        if not (self._needs_digits(plan.backend, x) and _is_looking.get()):
            return
        if not all([t is None or can_wait_for(t) for t in pixels]):
            return
        self.has_seen_digits = process.has_seen_digits = True
        if working_dtype(x, y) == torch.float64:
            return
        spans = harmless_spans(pixels, plan).cpu()
        for image, channel in (spans > FAR).nonzero()[:_MOST_PLANES].tolist():
            xs, ys, mask = (_on_the_host(t, x, image, channel) for t in (x, y, pixels.mask))
            pair = torch.stack([xs, ys]).where(mask != 0, math.nan)
            if (value := _far_value(pair, float(spans[image, channel]))) is not None:
                backend = chosen_backend(plan.backend, x)
                warn_the_caller(
                    f"the images differ where one is about {value:g}, several ranges from the rest "
                    f'of its values. The float32 of backend "{backend}" can lose its digits there. '
                    "If that is a fill value, leave it out with mask=. If not, check data_range, "
                    'or pass float64 images or backend="numba".'
                )
                return

    def at_coverage(
        self, given: Tensor, mask: Tensor, shape: Sequence[int], window: Window, scale_count: int
    ) -> None:
        """Warn if any image keeps far fewer windows than pixels, at any scale.

        A window counts only if all its pixels are valid. With a tenth of them missing at random,
        none of 11×11 is left: the score is then 1 and the gradient 0, whatever the images.

        Args:
            given: the user's mask, with the axes `(N, C, *spatial)`.
            mask: that of the images which are scored, and have `shape`. It may be downsampled.
        """
        if scale_count <= self.covered_scales or not can_wait_for(given):
            return
        shares = _window_shares(ordinary(mask), shape, window, scale_count)
        pixels, *windows = torch.stack([_share(ordinary(given)), *shares]).tolist()
        # An empty mask tells nothing, and on the CPU it costs no wait to look at the next.
        if any(pixels) or not given.is_cpu:
            self.covered_scales = scale_count
            process.covered_scales = max(process.covered_scales, scale_count)
        for scale, kept in enumerate(windows, 1):
            for own_windows, own_pixels in zip(kept, pixels, strict=True):
                if own_windows < _FEWEST_WINDOWS * own_pixels:
                    where = f" at scale {scale} of {scale_count}" if scale_count > 1 else ""
                    warn_the_caller(
                        f"mask keeps {own_pixels:.1%} of an image's pixels but only "
                        f"{own_windows:.1%} of its windows{where}, since a window counts only if "
                        "all its pixels are True. With no window left the score is 1 and the "
                        'gradient 0. Pass mask_mode="renormalize" to let each window use the '
                        "pixels that it has, or use a smaller window_size"
                        f"{' or fewer scale_weights' if scale > 1 else ''}."
                    )
                    return


process = Looks()


def value_range(
    data_range: DataRange,
    input: Tensor,
    target: Tensor,
    dims: int,
    mask: Tensor | None = None,
    sets_floor: bool = False,
    looks: Looks | None = None,
) -> float | Tensor:
    """`given_range`, with None replaced by what the dtypes imply. The images are the user's."""
    if data_range is not None:
        return given_range(data_range, input, dims)
    assumed = implied_range(input.dtype, target.dtype)
    if not torch.compiler.is_compiling():
        (looks or process).at_units(input, target, mask, sets_floor)
    return assumed


def _peak(images: Tensor, mask: Tensor | None) -> float:
    """The largest finite, unmasked magnitude, found in pieces that need little memory."""
    keep = None if mask is None else mask.expand(images.shape)
    if images.numel() > _PIECE:
        axis = max(range(images.dim()), key=images.size)
        count = -(-2 * images.numel() // _PIECE)
        pieces = images.chunk(count, axis)
        masks = [None] * len(pieces) if keep is None else keep.chunk(count, axis)
        return max(map(_peak, pieces, masks))
    sizes = (images if images.dtype == torch.float64 else images.float()).abs()
    sizes = sizes.nan_to_num_(0.0, 0.0, 0.0)
    return float((sizes if keep is None else sizes.where(keep, 0)).max())


def _on_the_host(values: Tensor | None, like: Tensor, image: int, channel: int) -> Tensor:
    """One plane, in float64. An absent mask hides nothing."""
    if values is None:
        return torch.ones((), device="cpu")
    return ordinary(values.detach()).expand(like.shape)[image, channel].cpu().double()


def _far_value(pair: Tensor, span: float) -> float | None:
    """A value from a calm patch far from the centres, where the two planes differ, or None.

    `span` is that of the wider plane, in harmless spans.
    """
    rows = pair.flatten(1)
    low = rows.nan_to_num(math.inf, math.inf, math.inf).amin(1, keepdim=True)
    high = rows.nan_to_num(-math.inf, -math.inf, -math.inf).amax(1, keepdim=True)
    distances = (rows - low.clamp(min=0) - high.clamp(max=0)).abs()[:, 1:]
    is_far = distances > FAR / span * (high - low).max()
    is_calm = rows.diff().abs() < _CALM * distances
    x, y = rows[:, 1:]
    values = rows[:, 1:][is_far & is_calm & (x != y)]
    return float(values.median()) if len(values) >= _FEWEST_PIXELS else None


def _window_shares(mask: Tensor, shape: Sequence[int], window: Window, count: int) -> list[Tensor]:
    """For each scale that is large enough for the window."""
    masks = scales(mask, count, lambda each: block_mean(each, 2, torch.bool))
    shares = []
    for (own, _), (size, _) in zip(masks, scales(shape, count, halved_shape), strict=True):
        if all(have >= need for have, need in zip(size[2:], window.least_sizes(), strict=True)):
            shares.append(_share(whole_windows(own, window)))
    return shares


def _share(marks: Tensor) -> Tensor:
    """How much of each image is True."""
    return marks.count_nonzero(list(range(1, marks.dim()))) / marks.shape[1:].numel()
