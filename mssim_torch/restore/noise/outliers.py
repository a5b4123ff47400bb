"""Hot pixels and salt and pepper: single pixels whose values have nothing to do with the scene.

A *spike* is a pixel that stands far out from eight calm neighbours, and is no wider than itself.
Pictures have spikes too, such as the full stops of small print. So an image has outliers only if
its spikes are many, lie as if thrown at random, and are not merely the tallest of many lesser
peaks, as in photon noise or a field of stars. Its spikes then show which values outliers
take, by which they are also found where the scene is busy.
"""

import itertools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.restore.bounds import usual_bounds
from mssim_torch.runtime.shards import constant_like

# Offsets of the neighbours: first the four that share a side, and opposite ones next to each other.
_NEIGHBOURS = ((-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, 1), (-1, 1), (1, -1))
_SQUARE = list(itertools.product(range(-4, 5), repeat=2))
_RING = [step for step in _SQUARE if max(map(abs, step)) == 2]  # the pixels around the neighbours
_VICINITY = [step for step in _SQUARE if max(map(abs, step)) >= 2]
_CORNERS = [[0, 2, 4], [1, 3, 5], [0, 3, 6], [1, 2, 7]]  # neighbours that complete a 2×2 square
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
_CLEAR_HALO = 0.15  # which is what a Gaussian spot of σ 0.5 has
# Outliers count as stuck at one value if most spikes are within this share of the span of it.
_STUCK = 0.01
_MOSTLY = 0.8
_ALIKE = 0.6  # a pixel is like a spike if it reaches this share of its height
_TELLING = 40  # fewer spikes than this are too few for statistics, and must lie apart
_CONTROLS = 4096  # places that are compared with those of the spikes


class _Plane(NamedTuple):
    """One channel, with a mirrored margin. A *place* is an index into `values`."""

    values: Tensor  # flat
    width: int  # with the margin
    sigma: float  # a rough level of the noise
    span: float

    def around(self, places: Tensor, reach: int = 1) -> Tensor:
        """`(places, 8)`: the values of the neighbours, or of those `reach` times as far away."""
        return self.at(places, [(reach * down, reach * across) for down, across in _NEIGHBOURS])

    def at(self, places: Tensor, offsets: list[tuple[int, ...]]) -> Tensor:
        """Offsets beyond the margin read some other pixel."""
        distances = [down * self.width + across for down, across in offsets]
        steps = torch.tensor(distances, device="cpu").to(places.device)
        return self.values[(places[:, None] + steps) % len(self.values)]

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
    found = [_spikes(plane) for plane in planes]
    spikes = torch.cat([_strays(plane, each) for plane, each in zip(planes, found, strict=True)])
    places = spikes.unique()  # a star is in every channel, and counts once
    if len(places) < _FEWEST_SPIKES or len(spikes) < _LEAST_SHARE * sample.numel():
        return 0.0
    if not _are_scattered(places, sample.shape[1], sample.shape[2]):
        return 0.0
    peaks = sum(len(_spikes(plane, _LESSER)) for plane in planes)
    if peaks > _MOST_PEAKS * sum(map(len, found)):
        return 0.0
    return float((without_outliers(sample) != sample).sum() / sample.numel())


def without_outliers(image: Tensor) -> Tensor:
    """A copy of `(C, H, W)` or `(C, D, H, W)` with outliers replaced from their neighbours."""
    if image.dim() == 4:
        return torch.stack([without_outliers(each) for each in image.unbind(1)], 1)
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
    sizes = (upper - lower).abs().flatten().cpu()
    sigma = float(sizes.median()) / (2 * 0.6745)  # the median of |N(0, 1)|
    # With under a photon in a pixel that median is next to 0, and two photons would be a spike.
    least = float(sizes.where(sizes > 0, torch.inf).min())
    is_counted = least < float(sizes.max()) and (sizes < 1.5 * least).float().mean() > 0.75
    return max(sigma, least) if is_counted else sigma


def _medians(rows: Tensor) -> Tensor:
    """The lower one of each row. CUDA refuses `median` along an axis in deterministic mode."""
    return rows.sort(1).values[:, (rows.shape[1] - 1) // 2]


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
    height = plane.values[places] - _medians(far)
    rises = (near - far)[:, :4]
    return (rises > (_HALO * height).clamp(min=1.5 * plane.sigma)[:, None]).sum(1) >= 3


def _are_scattered(places: Tensor, height: int, width: int) -> bool:
    """Whether spikes share rows and columns no more often than by chance. Print and patterns do."""
    pairs = len(places) * (len(places) - 1) / 2
    pitch = width + 2 * _MARGIN
    for lines, count in ((places // pitch, height), (places % pitch, width)):
        sharing = torch.bincount(lines.cpu()).double()
        found = float((sharing * (sharing - 1)).sum()) / 2
        by_chance = pairs / count
        if found > _MOST_CROWDED * by_chance + 3 * math.sqrt(by_chance) + 1:
            return False
    return True


def _strays(plane: _Plane, spikes: Tensor) -> Tensor:
    """The spikes, or none if they keep company, as the dot of an i does with its stem.

    Outliers fall anywhere. So what lies around them is what lies around any other calm places.
    """
    if len(spikes) < 3:
        return spikes
    height = (plane.values[spikes] - plane.around(spikes).amax(1)).median()

    def company(places: Tensor) -> Tensor:
        """For each offset, and last for any of them: how often a pixel like a spike lies there."""
        least = plane.around(places).mean(1, True) + _ALIKE * height
        is_alike = plane.at(places, _VICINITY) > least
        return torch.cat([is_alike, is_alike.any(1, True)], 1).sum(0) / max(len(places), 1)

    found = company(spikes[:: len(spikes) // _CONTROLS + 1])
    if len(spikes) < min(_TELLING, _DENSE * plane.pixels().numel()):
        return spikes[:0] if found[-1] > _MOSTLY else spikes

    # The controls are places where a spike would have been seen: calm, and dark enough.
    controls = _spread_evenly(plane)
    lowest, highest = plane.around(controls).aminmax(dim=1)
    has_room = highest + height / 2 < plane.values[spikes].median()
    by_chance = company(controls[has_room & (_SPIKE_SPREADS * (highest - lowest) < height)])
    deviation = (by_chance.clamp(min=0.05) * (1 - by_chance) / len(spikes)).sqrt()
    return spikes[:0] if (found - by_chance > (4 * deviation).clamp(min=0.3)).any() else spikes


def _spread_evenly(plane: _Plane) -> Tensor:
    """Places at steps of the golden ratio, which fall in with no pattern's period."""
    rows, columns = plane.pixels().shape
    shares = (torch.arange(_CONTROLS, device="cpu").double() * (math.sqrt(5) - 1) / 2).frac()
    indices = (shares * rows * columns).long().to(plane.values.device)
    return (indices // columns + _MARGIN) * plane.width + indices % columns + _MARGIN


def _outliers(plane: _Plane) -> Tensor:
    """The places of the bright ones: the spikes, and what is like them in busier places."""
    spikes = _strays(plane, _spikes(plane))
    if len(spikes) < 3:
        return spikes
    levels = plane.values[spikes].sort().values
    brightest = float(levels[-1])
    is_dense = len(spikes) > _DENSE * plane.pixels().numel() / 2
    at_the_top = levels[levels > brightest - _STUCK * plane.span]
    if len(at_the_top) > _MOSTLY * len(levels):
        return _stuck(plane, float(at_the_top[0]), is_dense)
    dimmest = float(levels[len(levels) // 20])
    return torch.cat([spikes, _lone_peaks(plane, dimmest - plane.sigma, is_dense)])


def _lone_peaks(plane: _Plane, least: float, is_dense: bool) -> Tensor:
    """Pixels above the `least` value that stand out from nearly all of their neighbours."""
    places = plane.places_of(plane.pixels() >= least)
    around = plane.around(places).sort(1).values
    median = around[:, 3:5].mean(1)
    spread = around[:, 5] - around[:, 2]
    height = plane.values[places] - median
    alike = (around > (median + _ALIKE * height)[:, None]).sum(1)
    places = places[(height > 4 * plane.sigma + spread) & (alike <= (2 if is_dense else 0))]
    return places[~_have_halos(plane, places)]


def _stuck(plane: _Plane, value: float, is_dense: bool) -> Tensor:
    """When outliers all have one value, any pixel with it is one, unless the scene explains it."""
    places = plane.places_of(plane.pixels() >= value)
    around = plane.around(places)
    is_stuck = around >= value
    level = _medians(around)
    height = value - level
    stands_out = height > (1.5 if is_dense else 2.5) * plane.sigma  # or it may be clipped noise

    # Neighbours with the same value: more than chance gives are a clipped area or a line.
    most = 3 if is_dense else 1
    is_larger = is_stuck.sum(1) > most
    if not is_dense:
        is_larger |= is_stuck[:, :4].any(1) | _continue_lines(plane, places, value)
    # So is a square of 2×2 pixels that are all near that value, on a ground that is not.
    is_near = around > (value - height / 3)[:, None]
    is_larger |= is_near[:, _CORNERS].all(2).any(1)

    # A star that is clipped at its peak alone is raised on all four sides.
    beyond = _medians(plane.at(places, _RING))[:, None]
    rises = (around.where(~is_stuck, level[:, None]) - beyond)[:, :4]
    halo = rises.unflatten(1, (2, 2)).mean(2).amin(1)
    least = (_CLEAR_HALO * (value - beyond[:, 0])).clamp(min=2 * plane.sigma)
    is_star = (halo > least) & (rises.amin(1) > 0)
    return places[stands_out & ~is_larger & ~is_star]


def _continue_lines(plane: _Plane, places: Tensor, value: float) -> Tensor:
    """Whether two pixels in a row from each have that value too."""
    return (plane.around(places).minimum(plane.around(places, reach=2)) >= value).any(1)


def _replacements(plane: _Plane, places: Tensor) -> Tensor:
    """The mean of opposite neighbours, mostly of those that agree, and so lie along an edge."""
    is_outlier = torch.zeros_like(plane.values, dtype=torch.bool)
    is_outlier[places] = True
    around = plane.around(places)
    is_spoiled = plane._replace(values=is_outlier).around(places)
    median = _medians(around)[:, None]
    pairs = around.where(~is_spoiled, median).unflatten(1, (4, 2))
    disagreement = (pairs[..., 0] - pairs[..., 1]).abs() + 3 * plane.sigma + 0.01 * plane.span
    nearness = constant_like((1.0, 1.0, 0.4, 0.4), around)  # diagonals last
    weights = nearness * (disagreement.amin(1, True) / disagreement) ** 2
    return (weights * pairs.mean(2)).sum(1) / weights.sum(1)
