"""What users stored with a release, or wrote against it, works in this one."""

import copy
import json
from pathlib import Path

import pytest
import torch

from mssim_torch.restore import Dictionaries
from tests.released import record

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
pytestmark = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
# In 0.1.0 `denoise_tv` smoothed textures like the recorded images too much. What was stored must
# give the image that a new object with the same settings gives.
CORRECTED = ("TVDenoiser", "TVDenoiser with a model", "NoiseModel")


def assert_same_outcome(stored, folder, name):
    expected = torch.load(folder / "outcomes.pt")[name]
    if name in CORRECTED:
        expected[-1] = record.outcome(record.modules()[name])[-1]
    for got, want in zip(record.outcome(stored), expected, strict=True):
        torch.testing.assert_close(got, want, rtol=0, atol=1e-4 * float(want.abs().max()))


def interface(folder):
    return json.loads((folder / "interface.json").read_text())


def test_modules_saved_whole(folder):
    modules = torch.load(folder / "modules.pt", weights_only=False)
    assert len(modules) >= 17
    for name, module in modules.items():
        assert type(module).__name__ in repr(module)
        assert_same_outcome(copy.deepcopy(module), folder, name)
        assert_same_outcome(module, folder, name)


def test_dictionary_file(folder):
    assert_same_outcome(Dictionaries.load(folder / "dictionaries.npz"), folder, "dictionaries")


@pytest.mark.skipif(torch.__version__ < "2.14", reason="torch cannot load a newer torch's programs")
def test_exported_program(folder):
    program = torch.export.load(folder / "program.pt2")
    assert "mssim_torch.ssim_pass" in str(program.graph)
    assert_same_outcome(program.module(), folder, "program")


def test_operator_schema(folder):
    assert str(torch.ops.mssim_torch.ssim_pass.default._schema) == interface(folder)["operator"]


def test_names_and_arguments(folder):
    today = record.signatures()
    for name, released in interface(folder).items():
        if ":" not in name:
            continue
        positional = [p for p in released if p[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        defaults = {(argument, kind): default for argument, kind, default in today[name]}
        for argument, kind, default in released:  # one that was required may gain a default
            assert default in (defaults[argument, kind], None), name
        added = [p for p in today[name] if p[:2] not in [old[:2] for old in released]]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


def test_commands_and_flags(folder):
    today = record.flags()
    for name, released in interface(folder).items():
        if name.startswith("mssim "):
            command = today[name.removeprefix("mssim ")]
            assert command["arguments"] == released["arguments"]
            assert set(command["options"]) >= set(released["options"])
