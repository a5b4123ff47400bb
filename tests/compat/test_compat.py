"""Each adapter against the installed peer."""

import inspect
from functools import partial

import numpy as np
import pytest
import pytorch_msssim
import skimage.metrics
import torch
import torchmetrics.functional.image

from mssim_torch.compat import fused_ssim
from mssim_torch.compat import pytorch_msssim as our_msssim
from mssim_torch.compat import skimage as our_skimage
from mssim_torch.compat import torchmetrics as our_torchmetrics
from tests import reference
from tests.reference import assert_agrees, noisy_pair

close = partial(torch.testing.assert_close, rtol=0, atol=1e-5)
PEERS = {
    our_msssim: pytorch_msssim,
    our_skimage: skimage.metrics,
    our_torchmetrics: torchmetrics.functional.image,
}
SINGLE = "structural_similarity_index_measure"
MULTI = "multiscale_" + SINGLE


def assert_same_signature(*callables):
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(each).parameters.values()]
        for each in callables
    )
    assert ours == theirs


def both(module, name, *images, **options):
    return [getattr(each, name)(*images, **options) for each in (module, PEERS[module])]


@pytest.mark.parametrize("module", PEERS)
def test_signatures(module):
    for name in module.__all__:
        peer = torchmetrics.image if name.endswith("Measure") else PEERS[module]
        assert_same_signature(getattr(module, name), getattr(peer, name))


@pytest.mark.filterwarnings("ignore:Skipping Gaussian", "ignore:an axis of")
@pytest.mark.parametrize("name", ["ssim", "ms_ssim"])
@pytest.mark.parametrize("shape", [(2, 3, 161, 175), (2, 1, 1, 176, 163), (1, 1, 13, 161, 162)])
@pytest.mark.parametrize(
    "options", [{}, {"size_average": False, "win_size": 7, "win_sigma": 1.0, "K": (0.02, 0.4)}]
)
def test_pytorch_msssim(name, shape, options):
    pair = [255 * t for t in noisy_pair(*shape, dtype=torch.float32)]
    expected = getattr(pytorch_msssim, name)(*pair, **options)
    close(getattr(our_msssim, name)(*pair, **options), expected)
    close(getattr(our_msssim, name.upper())(channel=shape[1], **options)(*pair), expected)


def test_pytorch_msssim_special_options():
    x, y = noisy_pair(2, 1, 165, 170)
    window = torch.tensor([1.0, 2, 2, 2, 1]).view(1, 1, 1, 5) / 8
    close(*both(our_msssim, "ssim", x, y, win=window, data_range=1))
    close(*both(our_msssim, "ssim", x, 1 - x, nonnegative_ssim=True, data_range=1))
    close(*both(our_msssim, "ms_ssim", x, 1 - x, data_range=1))
    ours, theirs = (
        partial(m.ms_ssim, weights=[0.3, 0.9], data_range=1) for m in (our_msssim, pytorch_msssim)
    )
    assert_agrees(ours, theirs, x, y, tolerance=1e-5)
    with pytest.raises(ValueError, match="symmetric"):
        our_msssim.ssim(x, y, win=torch.tensor([0.2, 0.3, 0.5]))
    with pytest.raises(ValueError, match="larger than 160"):
        our_msssim.ms_ssim(x[..., :160], y[..., :160])


TORCHMETRICS_OPTIONS = [
    {},
    {"data_range": 1.0, "reduction": "none", "k1": 0.02, "k2": 0.1},
    {"data_range": (0.1, 0.9), "reduction": "sum", "sigma": 0.8},
    {"gaussian_kernel": False, "kernel_size": 5, "reduction": None},
]


@pytest.mark.parametrize("options", TORCHMETRICS_OPTIONS)
@pytest.mark.parametrize("extra", [None, "return_full_image", "return_contrast_sensitivity"])
@pytest.mark.parametrize("shape", [(2, 3, 21, 30), (2, 1, 12, 13, 15)])
def test_torchmetrics(shape, extra, options):
    options = options | ({extra: True} if extra else {})
    close(*both(our_torchmetrics, SINGLE, *noisy_pair(*shape), **options))


@pytest.mark.parametrize(
    "options", [*TORCHMETRICS_OPTIONS, {"sigma": (1.0, 1.5), "normalize": "simple"}]
)
def test_torchmetrics_multiscale(options):
    pair = noisy_pair(2, 2, 177, 191, dtype=torch.float32)
    close(*both(our_torchmetrics, MULTI, *pair, **options))


def test_torchmetrics_gradient_and_volumes():
    for name, options in ((SINGLE, {}), (MULTI, {"betas": (0.4, 0.6), "normalize": None})):
        functions = (getattr(m, name) for m in (our_torchmetrics, PEERS[our_torchmetrics]))
        ours, theirs = (partial(f, sigma=0.3, kernel_size=3, **options) for f in functions)
        assert_agrees(ours, theirs, *noisy_pair(1, 1, 9, 11, 12), tolerance=1e-6)


@pytest.mark.filterwarnings("ignore:Setting data_range")
@pytest.mark.parametrize("dtype", [np.uint8, np.int16, ">u2", np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((40,), {}),
        ((21, 30), {"full": True, "win_size": 5, "K1": 0, "K2": 0.1}),
        ((21, 30, 3), {"full": True, "channel_axis": -1, "gaussian_weights": True}),
        ((21, 30), {"gaussian_weights": True, "win_size": 7}),
        ((21, 30), {"gaussian_weights": True, "sigma": 0.8, "win_size": 11}),
        ((9, 2, 10, 11), {"channel_axis": 1, "use_sample_covariance": False}),
    ],
)
def test_skimage(shape, options, dtype):
    x, y = ((200 * t.numpy()).astype(dtype)[::-1] for t in noisy_pair(*shape))
    y.flags.writeable = False
    peak = 255 if x.dtype.kind == "f" else None
    results = both(our_skimage, "structural_similarity", x, y, data_range=peak, **options)
    for ours, theirs in zip(*[r if options.get("full") else [r] for r in results], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-5, strict=True)


def test_skimage_gradient_is_that_of_the_peers_value():
    x, y = (t.numpy() for t in noisy_pair(15, 17, 2))
    options = {"data_range": 1, "channel_axis": 2}
    gradient = our_skimage.structural_similarity(x, y, gradient=True, **options)[1]
    step = 1e-6 * np.random.default_rng(0).normal(size=y.shape)
    up, down = (skimage.metrics.structural_similarity(x, y + s, **options) for s in (step, -step))
    assert (gradient * step).sum() == pytest.approx((up - down) / 2, rel=1e-5)
    with pytest.raises(ValueError, match="data_range"):
        our_skimage.structural_similarity(x, y, channel_axis=2)
    with pytest.raises(ValueError, match="channel_axis"):
        our_skimage.structural_similarity(x, y, data_range=1)


@pytest.mark.parametrize(("theirs", "ours"), [("same", "zeros"), ("valid", "valid")])
def test_fused_ssim(theirs, ours):
    for function, shape in (
        (fused_ssim.fused_ssim, (2, 3, 13, 17)),
        (fused_ssim.fused_ssim3d, (1, 1, 11, 12, 13)),
    ):
        x, y = noisy_pair(*shape)
        assert_agrees(
            partial(function, padding=theirs),
            lambda x, y: reference.ssim(x, y, padding=ours).mean(),
            x,
            y,
        )
        assert not function(x.requires_grad_(), y, train=False).requires_grad


def test_fused_ssim_map():
    def expected(x, y):
        return torch.stack(reference.maps(x, y, data_range=2, padding="zeros")).prod(0)

    ours = partial(fused_ssim.FusedSSIMMap.apply, 0.02**2, 0.06**2)
    assert_agrees(ours, expected, *noisy_pair(2, 3, 13, 17))
    x, y = noisy_pair(1, 1, 13, 17)
    valid = ours(x.requires_grad_(), y, "valid", False)
    assert not valid.requires_grad
    close(valid, expected(x, y)[..., 5:-5, 5:-5])


RANGED = {
    "pytorch-msssim": (our_msssim.ssim, pytorch_msssim.ssim),
    "scales": [
        partial(m.ms_ssim, weights=[0.4, 0.6], win_size=3) for m in (our_msssim, pytorch_msssim)
    ],
    "torchmetrics": [getattr(m, SINGLE) for m in (our_torchmetrics, PEERS[our_torchmetrics])],
}


@pytest.mark.parametrize("name", RANGED)
def test_a_range_from_the_images_keeps_its_gradient(name):
    ours, theirs = (lambda x, y, f=f: f(x, y, data_range=x.max()) for f in RANGED[name])
    dim = reference.photograph().double()[..., 100:140, 200:240] / 10
    assert_agrees(ours, theirs, dim + 0.002 * torch.randn_like(dim), dim, tolerance=1e-3)


@pytest.mark.parametrize("name", RANGED)
@pytest.mark.parametrize("shape", [(3, 1, 1), (3, 1, 1, 1), (3, 3, 1, 1)])
def test_ranges_broadcast(name, shape):
    pair, ranges = noisy_pair(3, 3, 34, 35), 1 + 20 * torch.rand(shape).double()
    close(*[f(*pair, data_range=ranges) for f in RANGED[name]])
    with pytest.raises(ValueError, match="data_range"):
        RANGED[name][0](*pair, data_range=torch.ones(34, 1))


@pytest.mark.parametrize("name", RANGED)
def test_blank_and_boolean_targets(name):
    x, y = noisy_pair(2, 1, 34, 35, dtype=torch.float32)
    blank = torch.zeros_like(y)
    for peak in (blank.max(), 0):
        close(*[f(x, blank, data_range=peak) for f in RANGED[name]])
    assert RANGED[name][0](blank, blank, data_range=0) == 1
    ours, theirs = RANGED[name]
    close(ours(x, y > 0.5, data_range=(y > 0.5).max()), theirs(x, (y > 0.5).float(), data_range=1))


def test_constants_of_zero_and_normalize_false():
    x, y = noisy_pair(1, 1, 48, 48)
    close(*both(our_msssim, "ssim", x, y, data_range=1, K=(0, 0)))
    close(*both(our_torchmetrics, SINGLE, x, y, k1=0))
    close(*both(our_torchmetrics, SINGLE, x, y > 0.5, data_range=(0.0, 1.0)))
    close(*both(our_torchmetrics, MULTI, x, y, betas=(0.5, 0.5), normalize=False))
    assert our_msssim.ssim(0 * x.float(), 0 * y.float(), K=(0, 0)) == 1


def test_skimage_ranges():
    x, y = np.random.default_rng(0).integers(256, size=(2, 20, 20))
    with pytest.warns(UserWarning, match="Setting data_range"):
        our_skimage.structural_similarity(x, y)
    with pytest.warns(UserWarning, match="mismatched dtypes"):
        our_skimage.structural_similarity(x.astype(np.uint8), y)
    for target in (0 * y, y > 99):
        ours, theirs = both(
            our_skimage, "structural_similarity", x / 255, target, data_range=1 * target.max()
        )
        assert ours == pytest.approx(theirs, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", RANGED)
def test_adapters_compile_as_one_graph(name):
    def score(x, y):
        return RANGED[name][0](x, y, data_range=1.0) + RANGED[name][0](x, y, data_range=y.max())

    pair = noisy_pair(2, 1, 34, 35, dtype=torch.float32)
    torch.compiler.reset()
    close(torch.compile(score, fullgraph=True, backend="aot_eager")(*pair), score(*pair))
