"""An option is declared in `Options`, and every signature agrees with that."""

import inspect
import pickle

import pytest
import torch

import mssim_torch as m
from mssim_torch.functional import ssim as module
from mssim_torch.functional.options import Keywords, Options, PooledKeywords, PoolingOptions


@pytest.mark.parametrize("public", [m.ssim, m.SSIMLoss])
def test_explicit_signatures(public):
    parameters = inspect.signature(public).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    assert defaults == {**Options._field_defaults, "reduction": "mean", "per_channel": False}


def test_the_signatures_of_keywords():
    assert Keywords.__annotations__ == Options.__annotations__
    assert (
        PooledKeywords.__annotations__ == Options.__annotations__ | PoolingOptions.__annotations__
    )


def test_each_option_arrives_under_its_own_name(monkeypatch):
    monkeypatch.setattr(module, "checked_loss", lambda *_, options, objective: options)
    given = {name: f"the {name}" for name in Options._fields}
    assert m.ssim(torch.ones(1), torch.ones(1), **given)._asdict() == given


@pytest.mark.parametrize("name", Options._fields)
def test_a_module_that_was_saved_before_an_option_gets_its_default(name):
    old = m.SSIMLoss()
    delattr(old, name)
    x, y = torch.rand(2, 12, 12)
    assert pickle.loads(pickle.dumps(old))(x, y) == m.SSIMLoss()(x, y)
