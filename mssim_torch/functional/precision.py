"""What float32 cannot serve: a pyramid of nearly equal images, and on a GPU, far values.

The CPU kernel looks after its own rounding (`kernels/ssim/cpu/rounding.py`).
"""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

from mssim_torch.kernels.ssim import FAR, Operands, Plan, harmless_spans
from mssim_torch.runtime.dispatch import usual_backend
from mssim_torch.runtime.errors import warn_the_caller
from mssim_torch.runtime.modes import can_wait_for, is_cheap_to_read, needs_gradient, ordinary
from mssim_torch.runtime.tensors import working_dtype

# A block's mean is rounded by a share of its magnitude. That moves the gradient by about 2e-7 of
# its norm for each time that the images' difference goes into their magnitude.
_MOST_MAGNITUDE = 250.0
_LARGEST_DIFFERENCE = 0.1  # of the range: more counts no more, and the value alone needs no less
_SAMPLES = 8  # along each axis of a plane

_CALM = 0.01  # the share of their distance from the centre within which neighbours are alike
_FEWEST_PIXELS = 25  # of a patch that can fill most of a window
_MOST_PLANES = 8  # that are copied to the host


def means_need_float64(x: Tensor, y: Tensor, mask: Tensor | None, unit: Tensor | float) -> bool:
    """Whether float32 would round the means of blocks too much. Only a CPU can afford to ask.

    That takes images which are nearly equal, or far from zero, throughout. So a sample tells.
    Narrower dtypes leave float32 enough digits for their means.
    """
    is_rounded = torch.float32 in (x.dtype, y.dtype) and working_dtype(x, y) == torch.float32
    if not (is_rounded and is_cheap_to_read(x) and is_cheap_to_read(y)):
        return False
    steps = [max(size // _SAMPLES, 1) for size in x.shape[2:]]
    grid = (slice(None), slice(None), *[slice(step // 2, None, step) for step in steps])

    def sample(values: Tensor) -> np.ndarray:
        return values.detach().expand(x.shape)[grid].double().flatten(1).numpy()

    with np.errstate(all="ignore"):  # NaN and infinity give False
        xs, ys = sample(x), sample(y)
        counts = xs != ys if mask is None else (xs != ys) & (sample(mask) != 0)
        largest = _LARGEST_DIFFERENCE * float(unit.min() if isinstance(unit, Tensor) else unit)
        differences = np.minimum(abs(xs - ys), largest) if needs_gradient(x, y) else largest
        magnitudes = np.where(counts, (xs * xs + ys * ys) / 2, 0).sum(1)
        limits = np.where(counts, np.square(_MOST_MAGNITUDE * differences), 0).sum(1)
        return bool((magnitudes > limits).any())


_is_looking = ContextVar("is_looking", default=True)


@contextlib.contextmanager
def without_a_look() -> Iterator[None]:
    """For passes over images of our own making, which the user could not mask."""
    token = _is_looking.set(False)
    try:
        yield
    finally:
        _is_looking.reset(token)


class DigitsCheck:
    """Looks at one pair that Numba does not serve, so that no later call waits on the device."""

    done = False

    def is_due(self, backend: str, x: Tensor) -> bool:
        if self.done or not isinstance(x, Tensor):
            return False
        return backend != "numba" and not (backend == "auto" and x.is_cpu) and _is_looking.get()

    def look_at(self, pixels: Operands, plan: Plan) -> None:
        """Warn if the images differ on a calm patch that lies far from the rest of its plane."""
        x, y = pixels.x, pixels.y
        if not all([t is None or can_wait_for(t) for t in pixels]):
            return
        self.done = process_digits.done = True
        if working_dtype(x, y) == torch.float64:
            return
        spans = harmless_spans(pixels, plan).cpu()
        for image, channel in (spans > FAR).nonzero()[:_MOST_PLANES].tolist():
            xs, ys, mask = (_on_the_host(t, x, image, channel) for t in (x, y, pixels.mask))
            pair = torch.stack([xs, ys]).where(mask != 0, math.nan)
            if (value := _far_value(pair, float(spans[image, channel]))) is not None:
                backend = usual_backend(x) if plan.backend == "auto" else plan.backend
                warn_the_caller(
                    f"the images differ where one is about {value:g}, several ranges from the rest "
                    f'of its values. The float32 of backend "{backend}" can lose its digits there. '
                    "If that is a fill value, leave it out with mask=. If not, check data_range, "
                    'or pass float64 images or backend="numba".'
                )
                return


process_digits = DigitsCheck()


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
