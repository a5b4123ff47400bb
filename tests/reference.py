"""Wang's formulas, naively, in float64 under autograd. Nothing here comes from the package.

With `dtype=torch.float32` they are the plain formula, which the package must not fall far behind.
"""

import numpy as np
import torch
import torch.nn.functional as F
from skimage import data

CONVOLVE = {1: F.conv1d, 2: F.conv2d, 3: F.conv3d}
WANG_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)


def pattern(height=16, width=16, dtype=torch.float64):
    i, j = np.indices((height, width))
    x = ((7 * i * i + 13 * j + 5 * i * j) % 32) / 32
    y = 0.75 * x + 0.25 * ((3 * i + 11 * j * j + i * j) % 17) / 16
    return torch.tensor(x, dtype=dtype), torch.tensor(y, dtype=dtype)


def noisy_pair(*shape, dtype=torch.float64):
    y = torch.rand(shape, dtype=torch.float64)
    return (0.8 * y + 0.3 * torch.rand_like(y)).to(dtype), y.to(dtype)


def photograph(name="astronaut"):
    pixels = torch.tensor(np.atleast_3d(getattr(data, name)()))
    return pixels.permute(2, 0, 1)[None].float().contiguous() / 255


def _kernel(dims, window_size, sigma, taps=None):
    """`taps` has a list for each axis, or None for the Gaussian."""
    sizes = window_size if isinstance(window_size, tuple) else (window_size,) * dims
    sigmas = sigma if isinstance(sigma, tuple) else (sigma,) * dims
    kernel = torch.ones((), dtype=torch.float64)
    for size, s, own in zip(sizes, sigmas, taps or [None] * dims, strict=True):
        offsets = torch.arange(size, dtype=torch.float64) - (size - 1) / 2
        bell = torch.exp(-(offsets**2) / (2 * (s or np.inf) ** 2))
        kernel = kernel[..., None] * (bell if own is None else bell.new_tensor(own))
    return kernel / kernel.sum()


def padded(images, amounts, padding):
    """By `F.pad`, an axis at a time. `amounts` has a pair for each, and `padding` may."""
    modes = (padding,) * len(amounts) if isinstance(padding, str) else padding
    for axis, (mode, pair) in enumerate(zip(modes, amounts, strict=True)):
        if mode != "valid":
            own = [0, 0] * (len(amounts) - 1 - axis) + list(pair) + [0, 0] * axis
            images = F.pad(images, own, "constant" if mode == "zeros" else mode)
    return images


def least_size(taps, padding):
    """The shortest axis that `F.pad` takes, and that has a window."""
    return {"valid": taps, "reflect": taps // 2 + 1, "circular": max(taps // 2, 1)}.get(padding, 1)


def _filter(images, kernel, padding):
    amounts = [((size - 1) // 2, size // 2) for size in kernel.shape]
    planes = padded(images.flatten(0, 1)[:, None], amounts, padding)
    return CONVOLVE[kernel.dim()](planes, kernel[None, None])[:, 0].unflatten(0, images.shape[:2])


def _moments(x, y, window_size, sigma, taps, padding, mask, mask_mode, weight):
    """Both means, both variances, the covariance and the weight of each window."""
    kernel = _kernel(x.dim() - 2, window_size, sigma, taps).to(x.dtype)
    centre = torch.zeros_like(kernel)
    centre[tuple((size - 1) // 2 for size in kernel.shape)] = 1
    weight = torch.ones_like(x) if weight is None else weight.to(x.dtype).expand_as(x)
    weight = _filter(weight, centre, padding)
    share = 1
    if mask is not None:
        x, y = torch.where(mask, x, 0), torch.where(mask, y, 0)
        holes = (~mask).expand_as(x).to(x.dtype)
        spoiling = torch.ones_like(kernel) if mask_mode == "windows" else centre
        counts = _filter(holes, spoiling, padding) < 0.5
        weight = weight * counts
        if mask_mode == "renormalize":
            share = (1 - _filter(holes, kernel, padding)).where(counts, 1)
    mx, my, xx, yy, xy = (_filter(t, kernel, padding) / share for t in (x, y, x * x, y * y, x * y))
    return mx, my, xx - mx**2, yy - my**2, xy - mx * my, weight


def maps(
    x,
    y,
    data_range=1,
    window_size=11,
    sigma=1.5,
    padding="valid",
    mask=None,
    weight=None,
    k=(0.01, 0.03),
    dtype=torch.float64,
    mask_mode="windows",
    exponents=None,
    apart=False,
    taps=None,
    stride=1,
):
    """Luminance, contrast-structure and weight of each window, for (N, C, ...) images.

    With `apart`, contrast and structure are two maps.
    """
    window = window_size, sigma, taps, padding
    moments = _moments(x.to(dtype), y.to(dtype), *window, mask, mask_mode, weight)
    steps = stride if isinstance(stride, tuple) else (stride,) * (x.dim() - 2)
    kept = (..., *[slice(None, None, step) for step in steps])
    mx, my, vx, vy, cov, weight = (each[kept] for each in moments)
    c1, c2 = (k[0] * data_range) ** 2, (k[1] * data_range) ** 2
    luminance = (2 * mx * my + c1) / (mx**2 + my**2 + c1)
    if exponents is None and not apart:
        return luminance, (2 * cov + c2) / (vx + vy + c2), weight
    sx, sy = (variance.clamp_min(1e-30).sqrt() for variance in (vx, vy))
    terms = luminance, (2 * sx * sy + c2) / (vx + vy + c2), (cov + c2 / 2) / (sx * sy + c2 / 2)
    luminance, contrast, structure = (
        term.sign() * term.abs() ** power if power else term * 0 + 1
        for term, power in zip(terms, exponents or (1, 1, 1), strict=True)
    )
    return luminance, *((contrast, structure) if apart else [contrast * structure]), weight


def ssim(x, y, **options):
    """One score per image."""
    luminance, cs, weight = (t.flatten(1) for t in maps(x, y, **options))
    mass = weight.sum(1)
    return torch.where(mass > 0, (luminance * cs * weight).sum(1) / mass.clamp_min(1e-30), 1)


def ssim_in_two_passes(x, y, data_range, padding):
    """Of each image, with 11 taps. Each window loses its own mean before anything is squared."""
    kernel = _kernel(2, 11, 1.5)

    def mean(windows):
        return (windows * kernel).sum((-2, -1), keepdim=True)

    x, y = (padded(t, [(5, 5)] * 2, padding).unfold(2, 11, 1).unfold(3, 11, 1) for t in (x, y))
    mx, my = mean(x), mean(y)
    x, y = x - mx, y - my
    luminance = 1 - (mx - my) ** 2 / (mx**2 + my**2 + (0.01 * data_range) ** 2)
    cs = 1 - mean((x - y) ** 2) / (mean(x**2 + y**2) + (0.03 * data_range) ** 2)
    return (luminance * cs).flatten(1).mean(1)


def ms_ssim(x, y, weights=WANG_WEIGHTS, dtype=torch.float64, **options):
    x, y, product = x.to(dtype), y.to(dtype), 1
    pool = {2: F.avg_pool2d, 3: F.avg_pool3d}[x.dim() - 2]
    for scale, exponent in enumerate(weights, 1):
        luminance, cs, _ = maps(x, y, dtype=dtype, **options)
        term = luminance * cs if scale == len(weights) else cs
        product = product * term.flatten(2).mean(2) ** exponent
        odd = [n for size in reversed(x.shape[2:]) for n in (0, size % 2)]
        x, y = (pool(F.pad(t, odd, "replicate"), 2) for t in (x, y))
    return product.mean(1)


def ms_ssim_over_holes(x, y, mask, weights=WANG_WEIGHTS, **options):
    """Each scale is renormalised, and halved by the mean of the pixels that are there."""
    x, y, mask, product = x.double(), y.double(), mask.expand_as(x), 1
    pool = {2: F.avg_pool2d, 3: F.avg_pool3d}[x.dim() - 2]
    for scale, exponent in enumerate(weights, 1):
        luminance, cs, counts = maps(x, y, mask=mask, mask_mode="renormalize", **options)
        term = luminance * cs if scale == len(weights) else cs
        means = (term * counts).flatten(2).sum(2) / counts.flatten(2).sum(2)
        product = product * means**exponent
        if scale == 1:
            masses = counts.flatten(2).sum(2)
        odd = [n for size in reversed(x.shape[2:]) for n in (0, size % 2)]
        x, y, share = (
            pool(F.pad(t.where(mask, 0), odd, "replicate"), 2) for t in (x, y, torch.ones_like(x))
        )
        mask = share > 0
        x, y = (t / share.where(mask, 1) for t in (x, y))
    return (product * masses).sum(1) / masses.sum(1)


def value_and_grads(function, *tensors):
    """The value, and the gradients under an upstream gradient that is not uniform."""
    leaves = [t.detach().requires_grad_() for t in tensors]
    value = function(*leaves)
    upstream = torch.arange(value.numel(), device=value.device).cos().reshape(value.shape) + 0.5
    return value.detach(), *torch.autograd.grad(value, leaves, upstream.to(value.dtype))


def assert_agrees(ours, theirs, *tensors, tolerance=None):
    """Compare values and gradients, relative to the largest entry of each."""
    tolerance = tolerance or (1e-10 if tensors[0].dtype == torch.float64 else 3e-5)
    expected = value_and_grads(theirs, *[t.double().cpu() for t in tensors])
    for got, want in zip(value_and_grads(ours, *tensors), expected, strict=True):
        scale = max(float(want.abs().max()), 1e-6)
        torch.testing.assert_close(got.double().cpu(), want, rtol=0, atol=tolerance * scale)
