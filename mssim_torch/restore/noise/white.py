"""The level of white Gaussian noise, from the noisy image alone."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.restore.images import as_batch
from mssim_torch.window import Window, whole_windows

_SIDES = {2: 7, 3: 4}  # of a patch in an image and in a volume, or less in a small one
_MOST_PATCHES = 80_000  # a larger image is sampled, to bound the time
_FEWEST_IN_A_FRAME = 64  # patches; with fewer, a mostly flat image counts as a drawing
_ROUNDS = 3  # of leaving out the patches that hold texture


def estimate_noise(image: Tensor) -> Tensor:
    """The σ of white noise in `image`, in its units: `(N,)` for a batch, else a scalar.

    Patches of a clean image lie near a subspace, so the smallest eigenvalues of their covariance
    are the noise's own. They are those whose mean equals their median (Chen, Zhu and Heng 2015).
    It reads low on correlated noise, leaves out flat and clipped areas, and gives 0 for a drawing.

    Example:
        >>> round(estimate_noise(0.5 + 0.1 * torch.randn(128, 128)).item(), 2)
        0.1
    """
    pixels = as_batch("image", image, volumes=True).pixels
    levels = pixels.new_tensor([noise_level(each) for each in pixels])
    return levels if image.dim() >= 4 else levels[0]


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
    dims = plane.dim()
    side = max(2, min(_SIDES[dims], _root(pixels // 64, dims)))
    patches = plane
    for axis, length in enumerate(plane.shape):
        patches = patches.unfold(axis, min(side, length), 1)
    return patches, _root(pixels // _MOST_PATCHES, dims) + 1


def _root(count: int, dims: int) -> int:
    """The side of the largest square or cube of at most `count` pixels."""
    return int((count + 0.5) ** (1 / dims))


def _thinned(values: Tensor, stride: int, dims: int) -> Tensor:
    return values[(slice(None, None, stride),) * dims]


def _patches(plane: Tensor) -> Tensor:
    patches, stride = _lattice(plane, plane.numel())
    return _thinned(patches, stride, plane.dim()).flatten(plane.dim()).flatten(0, -2)


def _patches_clear_of_fill(plane: Tensor, mostly_flat: Tensor) -> Tensor:
    """Frames, fill and saturated areas hold no noise, nor do the edges of a drawing on them."""
    dims = plane.dim()
    sides = _lattice(plane, plane.numel())[0].shape[dims:]
    # Between the strokes of print there is room for small flat spots only.
    live = _outside_flat_spots(plane, [min(side, 3) for side in sides] if mostly_flat else sides)
    patches, stride = _lattice(plane, int(live.sum()))
    clear = _thinned(_all_in(live, patches.shape[dims:]), stride, dims)
    chosen = _thinned(patches, stride, dims)[clear].flatten(1)
    # A few scattered patches are corners of the drawing.
    return chosen[:0] if mostly_flat and len(chosen) < _FEWEST_IN_A_FRAME else chosen


def _outside_flat_spots(plane: Tensor, sides: Sequence[int]) -> Tensor:
    """The pixels that lie in no flat patch with those sides."""
    flat = plane.new_ones((), dtype=torch.bool)
    for axis, side in enumerate(sides):
        if side > 1:
            steps = [each - (other == axis) for other, each in enumerate(sides)]
            flat = flat & _all_in(plane.diff(dim=axis) == 0, steps)
    corners = [length - side + 1 for length, side in zip(plane.shape, sides, strict=True)]
    margins = [side - 1 for side in reversed(sides) for _ in range(2)]
    return _all_in(F.pad(~flat.expand(corners), margins, value=True), sides)


def _all_in(marks: Tensor, sides: Sequence[int]) -> Tensor:
    return whole_windows(marks, Window(tuple((1.0,) * side for side in sides), "valid"))


def _noise_floor(patches: Tensor) -> float:
    values = torch.linalg.eigvalsh(patches.T.cov()).clamp_min(0)
    for count in range(len(values), 0, -1):
        if values[:count].mean() <= values[:count].quantile(0.5):
            break
    return float(values[:count].mean())
