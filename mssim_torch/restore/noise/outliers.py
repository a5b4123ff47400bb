"""Hot pixels and salt and pepper: single pixels whose values have nothing to do with the scene.

A *spike* is a pixel that stands far out from eight calm neighbours, and is no wider than itself.
Pictures have spikes too, such as the full stops of small print. So an image has outliers only if
its spikes are many, lie as if thrown at random, and are not merely the tallest of many lesser
peaks, as in photon noise or a field of stars. Its spikes then show which values outliers
take, by which they are also found where the scene is busy.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.restore.bounds import usual_bounds

# Offsets of the neighbours: first the four that share a side, and opposite ones next to each other.
_NEIGHBOURS = ((-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, 1), (-1, 1), (1, -1))
_MARGIN = 2
_SAMPLED_PIXELS = 2**21  # of a large image, to count its spikes
# A spike stands out by this many σ, by this share of the image's span, and by this many times the
# spread of its neighbours.
_SPIKE_SIGMAS = 5.0
_SPIKE_SHARE = 0.15
_SPIKE_SPREADS = 2.0
# At this share of that height, a distribution's tail has more than this many times as many peaks.
_LESSER = 0.6
_MOST_PEAKS = 1.5
_FEWEST_SPIKES = 6
_LEAST_SHARE = 5e-5
_MOST_CROWDED = 2.0  # spikes that share a row or a column, against as many at random
_DENSE = 0.005  # from this share of the pixels on, outliers often touch each other
_HALO = 0.08  # of its height: how far an optical system's dot raises the pixels beside it


class _Plane(NamedTuple):
    """One channel, with a mirrored margin. A *place* is an index into `values`."""

    values: Tensor  # flat
    width: int  # with the margin
    sigma: float  # a rough level of the noise
    span: float

    def around(self, places: Tensor, reach: int = 1) -> Tensor:
        """`(places, 8)`: the values of the neighbours, or of those `reach` times as far away."""
        steps = places.new_tensor([down * self.width + across for down, across in _NEIGHBOURS])
        return self.values[places[:, None] + reach * steps]

    def pixels(self) -> Tensor:
        return self.values.view(-1, self.width)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]

    def places_of(self, marks: Tensor) -> Tensor:
        rows, columns = (marks.nonzero() + _MARGIN).unbind(1)
        return rows * self.width + columns

    def negated(self) -> "_Plane":
        """Dark outliers are found as the bright ones of this."""
        return self._replace(values=-self.values)


def outlier_share(images: Tensor) -> float:
    """About how many of the values of `(N, C, H, W)` are outliers. 0 if there seem to be none."""
    if min(images.shape[2:]) <= 2 * _MARGIN:
        return 0.0
    sample = _middle(images[len(images) // 2])
    planes = [each for plane in _planes(sample) for each in (plane, plane.negated())]
    spikes = torch.cat([_spikes(plane) for plane in planes])
    if len(spikes) < max(_FEWEST_SPIKES, _LEAST_SHARE * sample.numel()):
        return 0.0
    if not _are_scattered(spikes.unique(), sample.shape[1], sample.shape[2]):
        return 0.0
    peaks = sum(len(_spikes(plane, _LESSER)) for plane in planes)
    if peaks > _MOST_PEAKS * len(spikes):
        return 0.0
    return float((without_outliers(sample) != sample).sum() / sample.numel())


def without_outliers(image: Tensor) -> Tensor:
    """A copy of `(C, H, W)` with its outliers replaced from their neighbours."""
    result = image.clone()
    if min(image.shape[1:]) <= 2 * _MARGIN:
        return result
    for channel, plane in zip(result, _planes(image), strict=True):
        places = torch.cat([_outliers(plane), _outliers(plane.negated())]).unique()
        plane.values[places] = _replacements(plane, places)
        channel.copy_(plane.pixels())
    return result


def _middle(image: Tensor) -> Tensor:
    side = math.isqrt(_SAMPLED_PIXELS // len(image))
    top, left = (max(length - side, 0) // 2 for length in image.shape[1:])
    return image[:, top : top + side, left : left + side]


def _planes(image: Tensor) -> list[_Plane]:
    span = usual_bounds(image).span
    padded = F.pad(image, (_MARGIN,) * 4, "reflect")
    return [_Plane(each.flatten(), each.shape[1], _rough_sigma(each), span) for each in padded]


def _rough_sigma(plane: Tensor) -> float:
    """From the median of the finest diagonal detail, which a few outliers cannot move."""
    step = 2 * (math.isqrt(plane.numel() // 2**14) + 1)
    upper = plane[:-1:step, :-1:step] - plane[:-1:step, 1::step]
    lower = plane[1::step, :-1:step] - plane[1::step, 1::step]
    return float((upper - lower).abs().median()) / (2 * 0.6745)  # the median of |N(0, 1)|


def _spikes(plane: _Plane, share: float = 1.0) -> Tensor:
    """The places of the bright ones, or of all that reach a `share` of a spike's least height."""
    least = share * max(_SPIKE_SIGMAS * plane.sigma, _SPIKE_SHARE * plane.span)
    # Two neighbours rule most pixels out, and cost little.
    values = plane.values.view(-1, plane.width)
    beside = torch.maximum(values[2:-2, 1:-3], values[1:-3, 2:-2])
    places = plane.places_of(beside.add_(least) < plane.pixels())
    lowest, highest = plane.around(places).aminmax(dim=1)
    height = plane.values[places] - highest
    places = places[(height > least) & (height > _SPIKE_SPREADS * (highest - lowest))]
    return places[~_have_halos(plane, places)]


def _have_halos(plane: _Plane, places: Tensor) -> Tensor:
    """Whether the pixels on three sides or four stand above those beyond, as around a star."""
    near = plane.around(places)
    far = plane.around(places, reach=2)
    height = plane.values[places] - far.median(1).values
    rises = (near - far)[:, :4]
    return (rises > (_HALO * height).clamp(min=1.5 * plane.sigma)[:, None]).sum(1) >= 3


def _are_scattered(places: Tensor, height: int, width: int) -> bool:
    """Whether spikes share rows and columns no more often than by chance. Print and patterns do."""
    pairs = len(places) * (len(places) - 1) / 2
    pitch = width + 2 * _MARGIN
    for lines, count in ((places // pitch, height), (places % pitch, width)):
        sharing = torch.bincount(lines).double()
        found = float((sharing * (sharing - 1)).sum()) / 2
        by_chance = pairs / count
        if found > _MOST_CROWDED * by_chance + 3 * math.sqrt(by_chance) + 1:
            return False
    return True


def _outliers(plane: _Plane) -> Tensor:
    """The places of the bright ones: the spikes, and what is like them in busier places."""
    spikes = _spikes(plane)
    if len(spikes) < 3:
        return spikes
    levels = plane.values[spikes].sort().values
    dimmest = levels[len(levels) // 20]
    brightest = levels[-1]
    is_dense = len(spikes) > _DENSE * plane.pixels().numel() / 2
    # Stuck pixels all have one value, which all but proves it of any pixel that has it.
    is_stuck = bool(brightest - dimmest < 0.01 * plane.span)
    slack = 0.0 if is_stuck else plane.sigma
    is_like_them = plane.pixels() >= dimmest - slack
    places = plane.places_of(is_like_them & (plane.pixels() <= brightest + slack))

    around = plane.around(places).sort(1).values
    median = around[:, 3:5].mean(1)
    height = plane.values[places] - median
    least = 2 * plane.sigma if is_stuck else 4 * plane.sigma + (around[:, 5] - around[:, 2])
    alike = (around > (median + 0.6 * height)[:, None]).sum(1)
    if is_stuck:  # only a neighbour with that very value makes it part of something larger
        alike = (around >= dimmest).sum(1)
    is_alone = alike <= (2 if is_dense else 0)
    places = places[(height > least) & is_alone]
    return torch.cat([spikes, places[~_have_halos(plane, places)]])


def _replacements(plane: _Plane, places: Tensor) -> Tensor:
    """The mean of opposite neighbours, mostly of those that agree, and so lie along an edge."""
    is_outlier = torch.zeros_like(plane.values, dtype=torch.bool)
    is_outlier[places] = True
    around = plane.around(places)
    is_spoiled = plane._replace(values=is_outlier).around(places)
    median = around.median(1, keepdim=True).values
    pairs = around.where(~is_spoiled, median).unflatten(1, (4, 2))
    disagreement = (pairs[..., 0] - pairs[..., 1]).abs() + 3 * plane.sigma + 0.01 * plane.span
    weights = around.new_tensor([1, 1, 0.4, 0.4]) * (disagreement.amin(1, True) / disagreement) ** 2
    return (weights * pairs.mean(2)).sum(1) / weights.sum(1)
