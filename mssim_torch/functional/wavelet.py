"""Complex-wavelet SSIM (Sampat, Wang, Gupta, Bovik and Markey 2009).

A *band* is an image filtered to one octave and one direction, as in a complex steerable pyramid. A
small shift only turns the phase of a band's values, and the score ignores a turn that a whole
window shares. Only the coarsest level is scored, so the finer ones are never formed.
"""

import math
from typing import NamedTuple, TypedDict

import torch
from torch import Tensor
from typing_extensions import Unpack

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.looks import Looks
from mssim_torch.functional.objective import as_asked, loss_of
from mssim_torch.functional.options import Objective, Options, PerChannel
from mssim_torch.functional.problem import prepare
from mssim_torch.kernels.filters import differentiable_blur
from mssim_torch.kernels.pyramid import block_mean
from mssim_torch.kernels.reduction import as_parts, reducer
from mssim_torch.runtime.closed_form import Outputs
from mssim_torch.runtime.host import on_cpu_for_numba
from mssim_torch.runtime.tensors import ceil_div, spread
from mssim_torch.window import Window, centres, gaussian_taps

_LEAST_SQUARE = 1e-12  # of a correlation. Its magnitude has a kink at 0, and no slope below this.


class Wavelets(NamedTuple):
    """The options that CW-SSIM has for itself. `cw_ssim` documents them."""

    levels: int = 4
    orientations: int = 8
    window_size: int = 7
    k: float = 1e-5
    pooling_sigma: float | None = 0.25

    def checked(self) -> "Wavelets":
        sigma = self.pooling_sigma
        return Wavelets(
            checks.integer("levels", self.levels),
            checks.integer("orientations", self.orientations, 2),
            checks.integer("window_size", self.window_size),
            checks.number("k", self.k),
            None if sigma is None else checks.number("pooling_sigma", sigma),
        )

    def step(self) -> int:
        """The pixels from one sample of a band to the next."""
        return 1 << (self.levels - 1)

    def least_size(self) -> int:
        return (self.window_size - 1) * self.step() + 1


class WaveletKeywords(TypedDict, total=False):
    levels: int
    orientations: int
    window_size: int
    k: float
    pooling_sigma: float | None
    data_range: DataRange
    spatial_dims: int | None
    weight: Tensor | None
    channel_weights: PerChannel | None
    backend: str


SHARED = ("data_range", "spatial_dims", "weight", "channel_weights", "backend")  # with `ssim`


def split_wavelet_options(keywords: WaveletKeywords) -> tuple[Wavelets, Options]:
    own: dict = dict(keywords)
    shared = {name: own.pop(name) for name in SHARED if name in own}
    return Wavelets(**own).checked(), Options(window_size=1, **shared)


@on_cpu_for_numba
def cw_ssim(
    input: Tensor,
    target: Tensor,
    *,
    reduction: str = "mean",
    per_channel: bool = False,
    **options: Unpack[WaveletKeywords],
) -> Tensor:
    r"""Complex-wavelet SSIM of each channel, which forgives small shifts. It lies in 0 to 1.

    .. math::
        \text{CW-SSIM} = \frac{2 |\operatorname{mean}(a \bar b)| + K}
        {\operatorname{mean}(|a|^2 + |b|^2) + K}

    for the two images' bands a and b, averaged over windows and orientations. A band is the image
    filtered to one octave and one direction. The defaults need 49 pixels a side.

    Args:
        levels: the bands hold the octave around a wavelength of 2^(levels + 1) pixels.
        orientations: how many bands share that octave.
        window_size: of a box, in samples of a band, which lie 2^(levels - 1) pixels apart.
        k: K = (k · data_range)². Waves far fainter than k count as equal.
        pooling_sigma: windows are weighted by a Gaussian about the middle, whose σ is this share
            of the height. With None they all count alike.
        input, target, reduction, per_channel: as for `ssim`, in 2-D.
        options: the first five, and of `ssim`'s `data_range`, `spatial_dims`, `weight`,
            `channel_weights` and `backend`. It always runs in plain torch.

    Example:
        >>> x = torch.rand(64, 64)
        >>> bool(cw_ssim(x.roll(1, 1), x) > 0.95)
        True
    """
    wavelets, shared = split_wavelet_options(options)
    objective = Objective(reduction, per_channel, is_score=True)
    return wavelet_loss(input, target, wavelets, shared, objective).value


def wavelet_loss(
    input: Tensor,
    target: Tensor,
    wavelets: Wavelets,
    options: Options,
    objective: Objective,
    looks: Looks | None = None,
) -> Outputs:
    """The objective's value, and beside it how many images had any weight."""
    checks.reduction(objective.reduction, objective.per_channel)
    problem = prepare(input, target, options, reduction=objective.reduction, looks=looks)
    size = tuple(problem.x.shape[2:])
    if len(size) != 2:
        raise ValueError(
            f"CW-SSIM needs 2 spatial axes, got {len(size)}: pass spatial_dims=2 to score slices"
        )
    if min(size) < wavelets.least_size():
        checks.channels_first("input", input.shape, [wavelets.least_size()] * 2)
        raise ValueError(
            f"images of size {size} are too small for levels={wavelets.levels} and window_size="
            f"{wavelets.window_size}, which need {wavelets.least_size()} a side: lower either"
        )
    if problem.x.numel() == 0:  # which the FFT refuses
        loss, counted = loss_of(problem, objective)
        return Outputs(as_asked(loss, problem, objective), counted)
    dtype = problem.dtype()
    unit = problem.plan.data_range if problem.ranges is None else spread(problem.ranges, problem.x)
    pair = []
    for images in (problem.x.to(dtype), problem.y.to(dtype)):
        centred = images - images[..., :1, :1].detach()  # an offset would round the FFT
        pair.append((narrowed(centred, wavelets) / unit).to(dtype))
    weight = None if problem.weight is None else block_mean(problem.weight, wavelets.step(), dtype)
    sums = plane_sums(torch.stack(pair), size[1], wavelets, weight)
    reduce = reducer(
        reduction=objective.reduction,
        dtype=dtype,
        backend=problem.plan.backend,
        per_channel=objective.per_channel,
    )
    loss, counted, _ = reduce(as_parts(*sums))
    return Outputs(as_asked(loss, problem, objective), counted)


def narrowed(images: Tensor, wavelets: Wavelets) -> Tensor:
    """Each row with only the frequencies that the bands hold, in as few samples as those need."""
    length = ceil_div(images.shape[-1], wavelets.step())
    spectrum = torch.fft.rfft(images, norm="forward")[..., : length // 2 + 1]
    return torch.fft.irfft(spectrum, length, norm="forward")


def plane_sums(
    pair: Tensor, width: int, wavelets: Wavelets, weight: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Σ w·(1 - CW-SSIM) and Σ w, from both images `narrowed` and divided by their range.

    Args:
        pair: `(2, N, C, H, samples)`.
        width: that of the images themselves.
        weight: for each sample of a band.
    """
    small = narrowed(pair.transpose(-1, -2), wavelets).transpose(-1, -2)
    spectra = torch.fft.fft2(small).unsqueeze(-3)
    bands = torch.fft.ifft2(spectra * _filters(small, pair.shape[-2], width, wavelets))
    a, b = bands.unbind()
    energy = torch.view_as_real(bands).square().sum((0, -1))
    fields = torch.stack([*torch.view_as_real(a * b.conj()).unbind(-1), energy])
    box = Window((gaussian_taps(wavelets.window_size, None),) * 2, "valid")
    real, imaginary, energy = differentiable_blur(fields, window=box).value.unbind()

    constant = wavelets.k**2
    inverse = 1 / (energy + constant)  # before squaring, which could leave float32's range
    square = (real * inverse).square() + (imaginary * inverse).square()
    correlation = square.clamp(min=_LEAST_SQUARE).sqrt() * (square >= _LEAST_SQUARE)
    losses = (energy * inverse - 2 * correlation).mean(2)

    weights = torch.ones_like(losses) if weight is None else centres(weight, box, small.shape[1:])
    if wavelets.pooling_sigma is not None:
        sigma = wavelets.pooling_sigma * small.shape[-2]
        down, across = (_bell(length, sigma, losses) for length in losses.shape[-2:])
        weights = weights * down[:, None] * across
    return (losses * weights).sum((2, 3)), weights.expand(losses.shape).sum((2, 3))


def _filters(small: Tensor, height: int, width: int, wavelets: Wavelets) -> Tensor:
    """For each band, its gain at each frequency of `small`. A wave keeps its amplitude at best."""

    def frequencies(samples: int, pixels: int) -> Tensor:
        """As multiples of the octave's middle, in the order of an FFT."""
        cycles = (_positions(samples, small) + samples // 2) % samples - samples // 2
        return cycles * (4 * wavelets.step() / pixels)

    down = frequencies(small.shape[-2], height)[:, None]
    across = frequencies(small.shape[-1], width)
    radius = (down * down + across * across).sqrt().clamp(min=0.5)
    octaves = radius.log2()
    radial = torch.where(octaves.abs() < 1, (math.pi / 2 * octaves).cos(), 0)
    count = wavelets.orientations
    angles = (_positions(count, small) * (math.pi / count))[:, None, None]
    cosines = (across * angles.cos() + down * angles.sin()) / radius
    return 2 * radial * cosines.clamp(min=0) ** (count - 1)


def _bell(length: int, sigma: float, like: Tensor) -> Tensor:
    squares = (_positions(length, like) - (length - 1) / 2).square()
    return (-0.5 / sigma**2 * (squares - squares.min())).exp()


def _positions(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device)
