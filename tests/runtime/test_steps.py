"""The one cache. A step holds others that it never looks up, and must settle their layouts."""

import inspect
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mssim_torch as m
from mssim_torch.runtime import steps
from mssim_torch.runtime.cpu import launch
from tests import reference
from tests.reference import noisy_pair

LAYOUTS = {
    "dense": torch.clone,
    "channels last": partial(torch.clone, memory_format=torch.channels_last),
    "transposed": lambda t: t.mT.contiguous().mT,
    "every other": lambda t: t.repeat_interleave(2, 3)[..., ::2],
    "negated": lambda t: torch._neg_view(-t),
}
TWO = (0.4, 0.6)
OPTIONS = {"window_size": 3, "padding": "reflect"}
LOSSES = {
    "one pass": (m.SSIMLoss, lambda x, y: 1 - reference.ssim(x, y, **OPTIONS).mean()),
    "scales": (
        partial(m.MSSSIMLoss, scale_weights=TWO, reduction="none"),
        lambda x, y: 1 - reference.ms_ssim(x, y, TWO, **OPTIONS),
    ),
}


@pytest.mark.parametrize("name", LOSSES)
@settings(max_examples=3)
@given(
    st.lists(
        st.tuples(*[st.sampled_from(list(LAYOUTS))] * 2, st.integers(1, 3)), min_size=5, max_size=5
    )
)
def test_one_module_follows_layouts_wanted_gradients_and_upstreams(backend, name, calls):
    make, exact = LOSSES[name]
    loss = make(backend=backend.name, data_range=1, **OPTIONS)
    for layout_x, layout_y, wanted in calls:
        x, y = backend.put(*noisy_pair(2, 2, 6, 7))
        x = LAYOUTS[layout_x](x).requires_grad_(wanted != 2)
        y = LAYOUTS[layout_y](y).requires_grad_(wanted != 1)
        leaves = [t for t in (x, y) if t.requires_grad]
        for weigh in (
            torch.sum,
            lambda v: (v.flatten() * (2 + v.detach().flatten().cumsum(0))).sum(),
        ):
            got = torch.autograd.grad(weigh(loss(x, y)), leaves)
            expected = torch.autograd.grad(weigh(exact(x.cpu(), y.cpu())), leaves)
            torch.testing.assert_close(got, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("score", [m.ssim, m.ssim_map, partial(m.ms_ssim, scale_weights=TWO)])
def test_a_hook_that_changes_the_saved_layouts(score):
    x, y = noisy_pair(2, 3, 8, 9)
    (expected,) = torch.autograd.grad(score(x.requires_grad_(), y, **OPTIONS).sum(), x)
    with torch.autograd.graph.saved_tensors_hooks(LAYOUTS["transposed"], lambda t: t):
        value = score(x, y, **OPTIONS)
    for _ in range(2):
        got = torch.autograd.grad(value, x, torch.ones_like(value), retain_graph=True)
        torch.testing.assert_close(got, (expected,))


@pytest.mark.parametrize("loss", [m.SSIMLoss(), m.L1SSIMLoss(padding="circular")])
def test_a_repeated_loss_is_looked_up_once_and_is_nine_frames_from_its_kernel(loss, monkeypatch):
    x, y = noisy_pair(1, 1, 12, 12, dtype=torch.float32)
    for _ in range(2):
        loss(x.requires_grad_(), y).backward()
    keys, stacks = [], []

    class Watched(dict):
        def get(self, key):
            keys.append(key)
            return super().get(key)

    def run_on_threads(*arguments, run=launch.run_on_threads):
        stacks.append([each.frame.f_globals["__name__"] for each in inspect.stack(0)])
        run(*arguments)

    monkeypatch.setattr(steps, "_kept", Watched(steps._kept))
    monkeypatch.setattr(launch, "run_on_threads", run_on_threads)
    loss(x, y).backward()
    (stack,) = stacks
    assert len(keys) == 1
    assert sum(name.startswith("mssim_torch") for name in stack) <= 9


def test_ever_new_shapes_do_not_fill_the_memory(monkeypatch):
    monkeypatch.setattr(steps, "_MOST_KEPT", 5)
    for width in range(11, 20):
        x, y = noisy_pair(1, 1, 11, width)
        torch.testing.assert_close(m.ssim(x, y), reference.ssim(x, y).mean())
        assert len(steps._kept) <= 5
