"""A call that is like an earlier one skips its checks. It must never skip more than that."""

import gc
import weakref
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mssim_torch as m
from mssim_torch.compat import fused_ssim, pytorch_msssim, torchmetrics
from mssim_torch.functional import problem
from tests import reference
from tests.reference import assert_agrees, noisy_pair

CALLS = {
    "ssim": partial(m.ssim, data_range=1),
    "map": partial(m.ssim_map, data_range=1),
    "scales": partial(m.ms_ssim, data_range=1, scale_weights=(0.5, 0.5), window_size=3),
    "module": m.L1SSIMLoss(data_range=1),
    "fused_ssim": fused_ssim.fused_ssim,
    "pytorch_msssim": pytorch_msssim.SSIM(data_range=1),
    "torchmetrics": partial(torchmetrics.structural_similarity_index_measure, data_range=1.0),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_second_call_is_not_checked_and_keeps_no_tensor(name, monkeypatch):
    x, y = noisy_pair(2, 3, 17, 19)
    first = reference.value_and_grads(CALLS[name], x, y)
    monkeypatch.setattr(problem, "_check_size", None)
    again = reference.value_and_grads(CALLS[name], x, y)
    torch.testing.assert_close(again, first, rtol=0, atol=0)
    monkeypatch.undo()
    CALLS[name](x, y)
    left = weakref.ref(x)
    del x
    gc.collect()
    assert left() is None


@settings(max_examples=8)
@given(st.lists(st.tuples(*[st.booleans()] * 5), min_size=4, max_size=6))
def test_calls_that_differ_in_one_thing(backend, choices):
    for is_wide, is_transposed, is_padded, is_doubled, is_batch in choices:
        x, y = backend.put(*noisy_pair(1, 1, 6, 6 + is_wide))
        x = x.mT.contiguous().mT if is_transposed else x
        options = {"padding": "reflect" if is_padded else "valid", "data_range": 1 + is_doubled}
        at = (slice(None),) if is_batch else (0, 0)

        def ours(x, y, at=at, options=options):
            return m.ssim(x[at], y[at], window_size=3, backend=backend.name, **options)

        def theirs(x, y, options=options):
            return reference.ssim(x, y, window_size=3, **options).mean()

        assert_agrees(ours, theirs, x, y, tolerance=1e-4)


def test_a_value_of_another_type_is_still_refused():
    x, y = noisy_pair(1, 1, 12, 12)
    m.ssim(x, y, data_range=1, window_size=11)
    with pytest.raises((TypeError, ValueError), match="window_size"):
        m.ssim(x, y, data_range=1, window_size=11.0)
    with pytest.raises((TypeError, ValueError), match="data_range"):
        m.ssim(x, y, data_range=True, window_size=11)


def test_what_can_change_is_read_again():
    x, y = noisy_pair(1, 1, 12, 12)
    peak = torch.ones(())
    loss = m.SSIMLoss(data_range=1)
    for value in (1, 2):
        loss.data_range = value
        expected = reference.ssim(x, y, data_range=value).mean()
        torch.testing.assert_close(m.ssim(x, y, data_range=peak.fill_(value)), expected)
        torch.testing.assert_close(1 - loss(x, y), expected)


@pytest.mark.parametrize("data_range", [None, (0.2, 0.7)])
def test_an_adapter_that_reads_the_values_does_so_each_time(data_range):
    from torchmetrics.functional.image import structural_similarity_index_measure as theirs

    for scale in (1, 3):
        x, y = (scale * image for image in noisy_pair(1, 1, 14, 14))
        ours = torchmetrics.structural_similarity_index_measure(x, y, data_range=data_range)
        torch.testing.assert_close(ours, theirs(x, y, data_range=data_range), rtol=0, atol=1e-6)


def test_a_warning_points_at_the_users_line():
    x, y = noisy_pair(1, 1, 12, 12)
    with pytest.warns(UserWarning, match="data_range") as caught:
        m.SSIMLoss()(255 * x, 255 * y)
    assert caught[0].filename == __file__
