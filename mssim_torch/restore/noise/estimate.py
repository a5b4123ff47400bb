"""A noise model from the noisy image alone.

    replace outliers → cut blocks → find their colour axes → cues → the readers → a `NoiseModel`

A reader sees each colour axis as a plane with noise of its own. Here their verdict becomes the
channels' covariance and levels, which are then corrected:

- The less sure the readers are, the more the level is lowered, since losing detail is worse than
  leaving noise. A colour camera's blotchy noise is lowered only if the model is `doubtful`.
- White noise that rises with the light is lowered where the scene is textured.
- If an area is nearly white, the rest is also read alone, and counts if it has far more noise.
"""

from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.restore.bounds import Bounds, usual_bounds
from mssim_torch.restore.channels import mixed, opponent_axes
from mssim_torch.restore.fitted import fitted
from mssim_torch.restore.images import as_batch, full_precision, slices_of
from mssim_torch.restore.noise import blocks
from mssim_torch.restore.noise.blocks import Blocks
from mssim_torch.restore.noise.cues import cell_powers, cells_of, cues_of
from mssim_torch.restore.noise.model import (
    NoiseModel,
    pixel_covariance,
    variances_at,
    white_noise,
)
from mssim_torch.restore.noise.mosaic import is_mosaic, packed, plain_samples, unpacked
from mssim_torch.restore.noise.outliers import outlier_share, without_outliers
from mssim_torch.restore.noise.reader import Jury, Verdict
from mssim_torch.restore.noise.white import noise_level

_FEWEST_BLOCKS = 4  # the readers were fitted on no fewer
_KNOTS = 17  # of the level against brightness
# Spans of the logarithm of a variance that are put down to chance, and made flat.
_NEARLY_WHITE = 0.25
_NEARLY_EVEN = 0.3
# The uncertainty is the error that the readers expect of the logarithm of a variance. Beyond the
# first figure, that logarithm is lowered by the second times the excess.
_SURE = 0.29
_CAUTION = 11.0
_MOST_ASSUMED = 8.0  # times the median block's variance; a camera's colour noise comes near it
_HARMLESS = 0.01  # caution leaves a σ of this share of the image's span: it can wipe out little
_HARMLESS_BLOTCHES = 0.025  # the same for a colour camera's noise, whose power is mostly coarse
_DOUBTFUL = 0.55  # an uncertainty, of about a third of σ
_PALE = 0.07  # how near white a block is, and the share of such blocks that matters
_FAR_MORE = 3.0  # in variance
_MOST_COLOURED = 2.5  # from band to band of a nearly white spectrum
_LINEAR_RISE = 3.0  # of σ from dark to light; clipping at black alone can double it
_FEWEST_CELLS = 400
_CALM_IN_TEXTURE = 1.3  # even the calmest cells of a textured scene hold some of it
_BUSY = 1.8  # busy cells against calm ones, from which on a scene counts as textured
_PLAINLY_LOWERED = 0.75  # a factor on σ
_STEEP = 0.8  # photons' σ against a curve's
_MOST_LOWERED = 0.25  # the least factor on σ
_FAINTEST = 0.002  # a σ below this share of the image's span is not worth a doubt


@full_precision
def estimate_noise_model(
    image: Tensor, *, find_outliers: bool = True, mosaic: bool | None = None
) -> NoiseModel:
    """The noise's level against brightness, its correlation between channels, and its spectrum.

    A batch gives one model for all its images, as for a burst. Pass it to a denoiser as
    `noise_model`. Where noise and fine detail look alike, the model assumes less noise and is
    `doubtful`.

    Args:
        find_outliers: look for hot pixels and salt and pepper, which a denoiser then replaces.
        image, mosaic: as for `denoise_tv`.

    Example:
        >>> model = estimate_noise_model(0.5 + 0.1 * torch.randn(128, 128))
        >>> round(model.std.mean().item(), 2)
        0.1
    """
    checks.flag("find_outliers", find_outliers)
    pixels = as_batch("image", image, volumes=True).pixels
    if len(pixels) == 0:
        raise ValueError(f"image must hold an image, got shape {tuple(image.shape)}")
    return model_of(pixels, find_outliers, is_mosaic(pixels, mosaic))


def model_of(images: Tensor, find_outliers: bool, has_planes: bool) -> NoiseModel:
    """For `(N, C, H, W)` or `(N, C, D, H, W)` floats. A mosaic `has_planes`."""
    like = images
    images = packed(images) if has_planes else slices_of(images)
    outliers = outlier_share(images) if find_outliers else 0.0
    if outliers:
        images = torch.stack([without_outliers(image) for image in images])
    if has_planes:
        images = plain_samples(unpacked(images, like), blocks.SIDE)
    return replace(_model_of_the_rest(images), outliers=outliers)


def _model_of_the_rest(images: Tensor) -> NoiseModel:
    bounds = usual_bounds(images)
    if bounds.span > 0 and min(images.shape[2:]) >= blocks.SIDE:
        pixels = blocks.cut(images).clamp(bounds.low, bounds.high)  # a highlight counts as clipped
        if blocks.is_varied(pixels).sum() >= _FEWEST_BLOCKS:
            model = _read(pixels, bounds)
            return (
                _channel_by_channel(images)
                if model is None
                else _without_glare(model, pixels, bounds)
            )
    # So small an image cannot show more than a level.
    model = white_noise([noise_level(planes) for planes in images.unbind(1)])
    return replace(model, doubtful=bool(model.std.max() > _FAINTEST * bounds.span))


def _read(pixels: Tensor, bounds: Bounds) -> NoiseModel | None:
    """From blocks. None if the channels must be read apart."""
    seen = blocks.described(pixels, bounds)
    axes = blocks.colour_axes(seen.detail)
    verdict: Verdict = fitted(Jury, "noise_reader")(cues_of(seen, axes))
    if verdict.whiteness[-1] > 0 and blocks.channels_differ(seen.detail):
        return None
    model = _model_from(verdict, seen, axes, bounds)
    factor = _texture_factor(model, pixels)
    if len(axes) == 1:
        return _lowered_for_texture(model, factor, pixels)
    if factor < _PLAINLY_LOWERED:
        return None  # the channels share one curve, which may be too high for a faint one alone
    return model  # the differences between colours have told noise from texture


def _without_glare(model: NoiseModel, pixels: Tensor, bounds: Bounds) -> NoiseModel:
    """The model of the rest of the picture, if that plainly holds far more noise than its white.

    Clipping and tone curves flatten the noise near white, and so calm an area misleads the readers.
    """
    is_pale = pixels.mean((1, 2, 3)) > bounds.high - _PALE * bounds.span
    rest = pixels[~is_pale]
    if is_pale.float().mean() < _PALE or blocks.is_varied(rest).sum() < 4 * _FEWEST_BLOCKS:
        return model
    other = _read(pixels.masked_fill(is_pale[:, None, None, None], bounds.high), bounds)
    if other is None:
        return model
    means = rest.mean((2, 3)).T.numpy()
    own, others = (variances_at(means, each).mean() for each in (model, other))
    if others < _FAR_MORE * max(own, (_FAINTEST * bounds.span) ** 2):
        return model
    return replace(model, doubtful=True) if other.doubtful else other


def _channel_by_channel(images: Tensor) -> NoiseModel:
    """For white noise at a level of each channel's own, such as speckle on a coloured picture.

    Read together, what one channel has more of than the others would be taken for detail.
    """
    models = [_model_of_the_rest(channel) for channel in images.split(1, dim=1)]

    def stacked(curves: list[Tensor]) -> Tensor:
        """A flat channel's model has fewer knots."""
        even = [F.interpolate(c[None], _KNOTS, mode="linear", align_corners=True) for c in curves]
        return torch.cat(even)[:, 0]

    return NoiseModel(
        brightness=stacked([model.brightness for model in models]),
        std=stacked([model.std for model in models]),
        spectrum=torch.cat([model.spectrum[:, 0] for model in models], 1).diag_embed(),
        doubtful=any(model.doubtful for model in models),
    )


def _model_from(verdict: Verdict, seen: Blocks, axes: Tensor, bounds: Bounds) -> NoiseModel:
    """From the planes along the colour axes, back to channels and the image's units."""
    brightness = seen.brightness.mean(1).expand(len(axes), -1)
    variances = verdict.level_at(brightness).mean(1)  # of each plane, over its blocks
    # However odd a picture looks to the readers, its noise is not far above all that it holds.
    contents = blocks.along(axes, seen.detail).square().mean((2, 3)).quantile(0.5, dim=1)
    variances = _cautious(variances.minimum(_MOST_ASSUMED * contents), verdict)
    spectra = _flat_if_nearly(verdict.spectrum, _NEARLY_WHITE).exp() * variances[:, None]
    covariance = torch.einsum("ac,ab,ad->bcd", axes.double(), spectra.double(), axes.double())

    # The model keeps each channel's level apart from the spectrum.
    std = pixel_covariance(covariance).diagonal().sqrt()
    divisor = std.where(std > 0, 1)
    knots, shares = _level_curves(verdict, seen.brightness)
    black = blocks.black_level(bounds)
    is_unsure = (verdict.uncertainty[0] > _DOUBTFUL) & (std.max() > _FAINTEST)
    return NoiseModel(
        brightness=black + (bounds.high - black) * knots.double().expand_as(shares),
        std=bounds.span * std[:, None] * shares.double().sqrt(),
        spectrum=covariance / (divisor[:, None] * divisor),
        doubtful=bool(is_unsure),
    )


def _texture_factor(model: NoiseModel, pixels: Tensor) -> float:
    """A factor on σ, below 1 if texture has passed for white noise that rises with the light.

    In linear light a scene's texture rises so too. But noise fills all cells alike, whereas texture
    leaves some calmer than the model allows, and makes many far busier.
    """
    powers = model.spectrum.diagonal(0, 1, 2).sum(1)
    is_white = powers.max() < _MOST_COLOURED * powers.min()
    if not is_white or (model.std[:, -1] < _LINEAR_RISE * model.std[:, 0]).all():
        return 1.0
    cells = cells_of(pixels.transpose(0, 1)).flatten(1, 2).double()
    means = cells.mean(2, True)
    expected = variances_at(means[..., 0].numpy(), model)
    scaled = (cells - means) / torch.from_numpy(expected).sqrt_().clamp_min_(1e-30)[..., None]
    # Clipping and very few photons make a cell calm too, and leave many equal values in it.
    ties = [(cells == end).sum(2) for end in cells.aminmax(dim=2, keepdim=True)]
    is_telling = torch.maximum(*ties) < 4
    # Near black the curve is often far too high, which says nothing of the rest.
    is_telling &= torch.from_numpy(expected >= np.median(expected))
    powers = cell_powers(scaled[is_telling].float())
    if len(powers) < _FEWEST_CELLS:
        return 1.0
    calm = float(powers.quantile(0.01)) / 0.316  # noise alone has these quantiles: χ²(13) / 13
    busy = float(powers.quantile(0.85)) / 1.384
    return min(max(calm / min(_CALM_IN_TEXTURE, busy / _BUSY), _MOST_LOWERED), 1.0)


def _lowered_for_texture(model: NoiseModel, factor: float, pixels: Tensor) -> NoiseModel:
    """One channel's model times `_texture_factor`, and doubtful if that plainly lowers it."""
    std = factor * model.std
    if factor >= _PLAINLY_LOWERED:
        return replace(model, std=std)
    means = cells_of(pixels).mean(-1)
    # It is no speckle then, and photons' variance grows no faster than the light.
    light = (model.brightness - model.brightness[:, :1]).clamp_min(1e-30)
    is_lit = model.brightness > means.quantile(0.05)
    gains = (std.square() / light).where(is_lit, torch.inf).cummin(1).values
    linear = (gains * light).sqrt()
    # What has steepened the curve has raised its dark end too.
    is_seen = model.brightness < means.quantile(0.95)
    is_steep = (linear < _STEEP * std)[is_seen].any()
    std = std.minimum(linear) * (factor if is_steep else 1)
    return replace(model, std=std, doubtful=True)


def _cautious(variances: Tensor, verdict: Verdict) -> Tensor:
    """Lower where the readers are unsure, since what looks like noise may be the picture's grain.

    A colour camera's noise is told by not being white. Few scenes have its blotches, so it is
    lowered only in real doubt, and less far.
    """
    uncertainty = verdict.uncertainty[0]
    doubt = (uncertainty - _SURE).relu()
    if len(variances) > 1:
        doubt *= (verdict.whiteness[0] / 1.5).clamp(0, 1)  # from even odds to four to one
    variances = _lowered(variances, doubt, _HARMLESS)
    return _lowered(variances, (uncertainty - _DOUBTFUL).relu(), _HARMLESS_BLOTCHES)


def _lowered(variances: Tensor, doubt: Tensor, harmless: float) -> Tensor:
    return (variances * (-_CAUTION * doubt).exp()).maximum(variances.clamp(max=harmless**2))


def _level_curves(verdict: Verdict, brightness: Tensor) -> tuple[Tensor, Tensor]:
    """Knots from 0 to 1, and there each channel's variance against its mean over the blocks.

    All channels take the curve of the strongest axis, which for a photograph is its brightness.
    """
    planes = len(verdict.spectrum)

    def curve(places: Tensor) -> Tensor:
        return verdict.level_at(places.flatten().expand(planes, -1))[0].view(places.shape)

    # The knots lie closer in the dark, where the level changes fastest.
    knots = torch.linspace(0, 1, _KNOTS, dtype=torch.float32, device="cpu").square()
    at_blocks = curve(brightness)
    if at_blocks.max().log() - at_blocks.min().log() < _NEARLY_EVEN:
        return knots, knots.new_ones(brightness.shape[1], _KNOTS)
    return knots, curve(knots) / at_blocks.mean(0)[:, None]


def _flat_if_nearly(logarithms: Tensor, span: float) -> Tensor:
    is_flat = logarithms.amax(1, True) - logarithms.amin(1, True) < span
    return logarithms.masked_fill(is_flat, 0)


# The noise that a deblurring must expect.
#
# A denoiser loses little by assuming too little noise, and so an estimated model is lowered in
# doubt. A deconvolution amplifies whatever noise it does not expect. So here doubt raises the
# level.

# The least σ over the image's contrast. The first is about what rounding to 8 bits leaves. The
# second also allows for a blur that is not quite the one given.
_LEAST_STATED = 0.001
_LEAST_ESTIMATED = 0.004
_FINE = 3  # the first band in which the calm blocks of a blurred picture hold little but noise
_CALM_SHARE = 0.35
_MOST_IN_DOUBT = 0.03  # a page of print has no calm blocks
_JPEG_BLOCK = 8
_LEVEL_OVER_STEP = 1.5
_MOST_FROM_JPEG = 0.012


def expected_spectrum(image: Tensor, model: NoiseModel, contrast: float, is_stated: bool) -> Tensor:
    """Of `(C, H, W)` along its opponent axes, in the image's units and for every brightness.

    `is_stated` says that the model is the user's word, and no estimate.
    """
    variances = model.std.square()
    std = (variances.mean(1) + variances.amax(1)).div(2).sqrt()
    axes = opponent_axes(len(image))
    spectrum = axes @ (model.spectrum * std[:, None] * std) @ axes.T
    powers = spectrum.diagonal(0, 1, 2)
    least = _LEAST_STATED if is_stated else _LEAST_ESTIMATED
    powers.clamp_(min=(least * contrast) ** 2)
    if not is_stated:
        planes = mixed(axes, image)
        powers.clamp_(min=powers.new_tensor([noise_level(each[None]) ** 2 for each in planes]))
        in_blocks = _jpeg_level(planes[0])
        if in_blocks > least * contrast:
            powers.clamp_(min=min(in_blocks, _MOST_FROM_JPEG * contrast) ** 2)
        elif model.doubtful and min(image.shape[-2:]) >= blocks.SIDE:
            powers.clamp_(min=_calm_powers(planes).clamp(max=(_MOST_IN_DOUBT * contrast) ** 2))
    return spectrum


def _calm_powers(planes: Tensor) -> Tensor:
    """`(bands, C)`. The scene fills the coarse bands, so they get the first fine one's power."""
    pixels = blocks.cut(slices_of(planes[None])).double()
    powers = blocks.spectra(pixels).square() @ blocks.band_means().double()
    calm = powers.quantile(_CALM_SHARE, dim=0).T
    return torch.cat([calm[_FINE].expand(_FINE, -1), calm[_FINE:]])


def _jpeg_level(plane: Tensor) -> float:
    """The σ that JPEG's errors stand for, from the steps between its blocks.

    In a blurred picture those errors are too smooth to be read as noise.
    """
    if min(plane.shape[-2:]) < 5 * _JPEG_BLOCK:
        return 0.0
    steps = []
    for lines in (plane, plane.mT):
        roughness = lines.diff(n=3).abs_().flatten(0, -2).mean(0).cpu()  # of each column
        in_block = roughness.unfold(0, _JPEG_BLOCK, _JPEG_BLOCK).quantile(0.5, dim=0)
        steps.append(float(in_block.max() - in_block.min()))
    return _LEVEL_OVER_STEP * min(steps)
