"""Tensors whose memory is not simply their values never reach a kernel as they are."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch.testing._internal.two_tensor import TwoTensor

import mssim_torch as m
from mssim_torch import restore
from tests.reference import maps, noisy_pair, value_and_grads

THREE = {"window_size": 3}
SCORES = {
    "ssim": partial(m.ssim, **THREE),
    "map": partial(m.ssim_map, padding="reflect", **THREE),
    "scales": partial(m.ms_ssim, scale_weights=(0.5, 0.5), reduction="none", **THREE),
    "cos": partial(m.ssim_cos, **THREE),
    "weber": partial(m.weber_distance, reduction="none"),
}
scores = pytest.mark.parametrize("name", SCORES)


class Tagged(torch.Tensor):
    """Like an image class whose `__torch_function__` cannot follow arbitrary indexing."""

    @classmethod
    def __torch_function__(cls, function, types, arguments=(), keywords=None):
        if function in (torch.Tensor.unfold, torch.Tensor.index_select):
            raise TypeError("not an image any more")
        return super().__torch_function__(function, types, arguments, keywords)


def zeros_without_memory(like):
    """A view, so that its address is not even 0."""
    return torch._efficientzerotensor((2, *like.shape), dtype=like.dtype, device=like.device)[1]


DISGUISES = {
    "zero": lambda t: (zeros_without_memory(t), torch.zeros_like(t)),
    "negated": lambda t: ((-t)._neg_view(), t),
    "subclass": lambda t: (t.as_subclass(Tagged), t),
}


@scores
def test_a_zero_upstream_gradient(backend, name):
    x, y = backend.put(*noisy_pair(1, 1, 8, 9))
    backend.bind(SCORES[name])(x.requires_grad_(), y).sgn().sum().backward()
    assert not x.grad.any()


def test_double_backward_through_l1_of_the_map(double_backend):
    def second(x, y, ssim_map):
        values = ssim_map(x, y)
        (first,) = torch.autograd.grad(F.l1_loss(values, values.detach() / 2), x, create_graph=True)
        return torch.autograd.grad(first.square().sum(), x)[0]

    x, y = noisy_pair(1, 1, 16, 16)
    expected = second(x.requires_grad_(), y, lambda x, y: torch.stack(maps(x, y)).prod(0))
    torch.testing.assert_close(second(x, y, partial(m.ssim_map, backend=double_backend)), expected)


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("place", ["input", "target", "weight"])
@scores
def test_each_operand_in_disguise(double_backend, name, place, disguise):
    if (name, place) == ("weber", "weight"):
        place = "mask"
    x, y = noisy_pair(2, 1, 8, 9)
    arguments = {"input": x, "target": y, "data_range": torch.tensor([1.0, 2.0])}
    given = {**arguments, "weight": x + 1, "mask": x > 0.1}[place]
    if place == "mask" and disguise == "negated":
        place, given = "data_range", arguments["data_range"]
    odd, plain = DISGUISES[disguise](given)
    score = partial(SCORES[name], backend=double_backend)
    torch.testing.assert_close(
        score(**{**arguments, place: odd}), score(**{**arguments, place: plain}), check_dtype=False
    )


def test_a_mask_without_memory_masks_everything(backend):
    x, y = backend.put(*noisy_pair(1, 1, 8, 9))
    mask = zeros_without_memory(x > 0)
    value, *gradients = value_and_grads(
        partial(m.ssim, mask=mask, backend=backend.name, **THREE), x, y
    )
    assert value == 1
    assert not any(gradient.any() for gradient in gradients)


@scores
def test_a_wrapper_without_memory_of_its_own(name):
    x, y = noisy_pair(1, 1, 8, 9)
    both = SCORES[name](TwoTensor(x, y), TwoTensor(y, y), data_range=1)
    torch.testing.assert_close([both.a, both.b], [SCORES[name](x, y), SCORES[name](y, y)])


@scores
def test_freed_and_nested_tensors_are_refused(name):
    x, y = noisy_pair(1, 1, 8, 9)
    with pytest.raises(TypeError, match="input must be a dense tensor, got a nested"):
        SCORES[name](torch.nested.nested_tensor([x[0]], layout=torch.jagged), y)
    with pytest.raises(TypeError, match="mask must be a dense"):
        SCORES[name](x, y, mask=(x > 0).to_sparse())
    x.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match="storage freed"):
        SCORES[name](x, y, data_range=1)


RESTORERS = {
    "tv": partial(restore.denoise_tv, iterations=1),
    "sparse": partial(restore.denoise_sparse, iterations=1),
    "upscale": partial(restore.upscale_sparse, scale=2),
    "restore": lambda x: restore.restore_tv(x, alpha=0.1, max_iterations=2).image,
    "noise": restore.estimate_noise,
    "omp": lambda x: restore.omp(x, x[0, :5], max_atoms=2),
    "ksvd": lambda x: restore.ksvd(x, 4, iterations=1),
}


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("name", RESTORERS)
def test_restorers_take_them_too(name, disguise):
    odd, plain = DISGUISES[disguise](torch.rand(1, 16, 16))
    assert torch.equal(RESTORERS[name](odd), RESTORERS[name](plain))


@pytest.mark.slow
def test_monai_images_keep_their_metadata():
    image = pytest.importorskip("monai.data").MetaTensor(torch.rand(1, 16, 16), meta={"coil": 3})
    for name, function in RESTORERS.items():
        result = function(image)
        assert torch.equal(result, function(image.as_tensor()))
        assert name not in ("tv", "sparse", "restore") or result.meta["coil"] == 3
    for score in SCORES.values():
        torch.testing.assert_close(
            score(image, image / 2), score(image.as_tensor(), image.as_tensor() / 2)
        )
