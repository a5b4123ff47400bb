"""The level of white Gaussian noise, from the noisy image alone."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.restore.images import as_batch
from mssim_torch.window import Window, whole_windows

_PATCH = 7  # pixels a side, or fewer in a small image
_MOST_PATCHES = 80_000  # a larger image is sampled, to bound the time
_FEWEST_IN_A_FRAME = 64  # patches; with fewer, a mostly flat image counts as a drawing
_ROUNDS = 3  # of leaving out the patches that hold texture


def estimate_noise(image: Tensor) -> Tensor:
    """The noise's standard deviation in the image's units: `(N,)` for a batch, else a scalar.

    Patches of a clean image lie near a subspace, so the smallest eigenvalues of their covariance
    are the noise's own. They are those whose mean equals their median (Chen, Zhu and Heng 2015).

    Example:
        >>> round(estimate_noise(0.5 + 0.1 * torch.randn(128, 128)).item(), 2)
        0.1
    """
    pixels = as_batch("image", image).pixels
    levels = pixels.new_tensor([noise_level(each) for each in pixels])
    return levels if image.dim() == 4 else levels[0]


def noise_level(image: Tensor) -> float:
    return math.sqrt(sum(map(_variance, image)) / len(image))


def _variance(plane: Tensor) -> float:
    """That of the white noise in one plane, from its calmest patches."""
    patches = _patches(plane)
    size = patches.shape[1]
    low, high = patches.aminmax(dim=1)
    if (low == high).any():
        patches = _patches_clear_of_fill(plane, mostly_flat=(low == high).sum() > 0.75 * len(low))
        size = patches.shape[1]
        low, high = patches.aminmax(dim=1)
    if len(patches) <= size:
        return 0.0
    # Clipped shadows and highlights hold less than their share of the noise.
    unclipped = (low > plane.min()) & (high < plane.max())
    enough = 30 * size
    patches = (patches[unclipped] if unclipped.sum() >= enough else patches).cpu().double()
    variance = _noise_floor(patches)
    spreads = patches.var(1)
    # Texture raises the estimate, so leave out patches busier than that noise would make them.
    for _ in range(_ROUNDS):
        calm = spreads < variance * (1 + 4 * math.sqrt(2 / (size - 1)))
        if calm.sum() < max(enough, len(patches) // 20):
            break
        variance = min(variance, _noise_floor(patches[calm]))
    return variance


def _lattice(plane: Tensor, pixels: int) -> tuple[Tensor, int]:
    """A view of all patches, and the stride that thins them, if `pixels` of the plane count."""
    # Small areas take small patches, to have many more of them than dimensions.
    side = max(2, min(_PATCH, math.isqrt(pixels) // 8))
    height, width = (min(side, length) for length in plane.shape)
    return plane.unfold(0, height, 1).unfold(1, width, 1), math.isqrt(pixels // _MOST_PATCHES) + 1


def _patches(plane: Tensor) -> Tensor:
    patches, stride = _lattice(plane, plane.numel())
    return patches[::stride, ::stride].flatten(2).flatten(0, 1)


def _patches_clear_of_fill(plane: Tensor, mostly_flat: Tensor) -> Tensor:
    """Frames, fill and saturated areas hold no noise, nor do the edges of a drawing on them."""
    sides = _lattice(plane, plane.numel())[0].shape[2:]
    # Between the strokes of print there is room for small flat spots only.
    live = _outside_flat_spots(plane, [min(side, 3) for side in sides] if mostly_flat else sides)
    patches, stride = _lattice(plane, int(live.sum()))
    clear = _all_in(live, patches.shape[2:])[::stride, ::stride]
    chosen = patches[::stride, ::stride][clear].flatten(1)
    # A few scattered patches are corners of the drawing.
    return chosen[:0] if mostly_flat and len(chosen) < _FEWEST_IN_A_FRAME else chosen


def _outside_flat_spots(plane: Tensor, sides: Sequence[int]) -> Tensor:
    height, width = sides
    flat = plane.new_ones((), dtype=torch.bool)
    if height > 1:
        flat = flat & _all_in(plane[1:] == plane[:-1], (height - 1, width))
    if width > 1:
        flat = flat & _all_in(plane[:, 1:] == plane[:, :-1], (height, width - 1))
    varied = ~flat.expand(plane.shape[0] - height + 1, plane.shape[1] - width + 1)
    return _all_in(F.pad(varied, [width - 1] * 2 + [height - 1] * 2, value=True), sides)


def _all_in(marks: Tensor, sides: Sequence[int]) -> Tensor:
    return whole_windows(marks, Window(tuple((1.0,) * side for side in sides), "valid"))


def _noise_floor(patches: Tensor) -> float:
    values = torch.linalg.eigvalsh(patches.T.cov()).clamp_min(0)
    for count in range(len(values), 0, -1):
        if values[:count].mean() <= values[:count].quantile(0.5):
            break
    return float(values[:count].mean())
