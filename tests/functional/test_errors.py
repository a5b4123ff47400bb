import numpy as np
import pytest
import torch

from mssim_torch import (
    L1SSIMLoss,
    MSSSIMLoss,
    SSIMLoss,
    ms_ssim,
    ssim,
    ssim_map,
    ssim_value_and_grad,
)

X = torch.rand(2, 3, 16, 16)
FUNCTIONS = [
    ssim,
    ssim_map,
    ssim_value_and_grad,
    ms_ssim,
    lambda x, y, **options: L1SSIMLoss(**options)(x, y),
]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X, X[:, :1], r"same shape, got \(2, 3, 16, 16\) and \(2, 1, 16, 16\)"),
        (X[..., :9], X[..., :9], r"\(16, 9\) are smaller than the window"),
        (X.movedim(1, -1), X.movedim(1, -1), "channels-last"),
        (X.cfloat(), X, "input must have a real.*complex64"),
        (X.byte(), X.bool(), "data_range is needed"),
        (X, X.to("meta"), "same device, got cpu and meta"),
        (np.zeros((16, 16)), X, "input must be a torch.Tensor, got ndarray"),
        (X[0, 0, 0], X[0, 0, 0], "spatial_dims=1"),
        (X, X.byte(), "data_range is needed"),
        (X.int(), X.int(), "data_range is needed"),
    ],
)
def test_bad_images(function, x, y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(x, y)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("name", "values"),
    {
        "data_range": [0, -1, float("nan"), float("inf"), "1", [1, 2, 3], torch.tensor([1.0, 0.0])],
        "window_size": [0, -3, 3.0, True, (3, 3, 3), None],
        "sigma": [0, -1.0, float("nan"), (1.0,)],
        "k": [0.01, (0.01,), (0.01, -1), (0, 0.03)],
        "padding": ["same", None],
        "backend": ["cuda"],
        "spatial_dims": [0, 4, True],
        "downsample": [2],
        "sample_covariance": ["yes"],
        "mask": [torch.ones(16, 16), torch.ones(5, 16).bool(), X.bool().to("meta")],
        "weight": [-X, X[None], 2.0, X * torch.nan],
    }.items(),
)
def test_bad_options(function, name, values):
    for value in values:
        with pytest.raises((TypeError, ValueError), match=name):
            function(X, X, **{name: value})


def test_modules_refuse_bad_options_at_once():
    for make, name, value in [
        (SSIMLoss, "reduction", "average"),
        (SSIMLoss, "window_size", 0),
        (SSIMLoss, "data_range", 0),
        (L1SSIMLoss, "ssim_weight", 1.5),
        (MSSSIMLoss, "scale_weights", ()),
        (MSSSIMLoss, "scale_weights", (0.5, -0.5)),
    ]:
        with pytest.raises(ValueError, match=name):
            make(**{name: value})


def test_channels_last_is_noticed_under_padding_too():
    images = X.movedim(1, -1)
    with pytest.raises(ValueError, match="channels-last"):
        ssim(images, images, padding="zeros")
    assert ssim(images, images, padding="zeros", spatial_dims=2) == 1


def test_a_named_backend_does_not_fall_back():
    with pytest.raises(ValueError, match="needs CPU tensors"):
        ssim(X.to("meta"), X.to("meta"), backend="numba")
    with pytest.raises(ValueError, match="up to 127 taps"):
        ssim(X, X, window_size=129, padding="zeros", backend="numba")
    assert ssim(X, X, window_size=129, padding="zeros") == 1
