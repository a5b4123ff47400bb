"""The command that fits the shipped networks still fits, and what it writes loads."""

import numpy as np
import pytest
import torch

from mssim_torch.restore.fitted import fitted
from mssim_torch.restore.noise.reader import Jury, Reader
from mssim_torch.restore.sparse.polish import Gains
from training import noise_reader, polish


def test_the_shipped_reader_beats_a_brief_fit_on_new_examples():
    seen, unseen = (
        noise_reader.joined([noise_reader.planes_of(first + step) for step in range(40)])
        for first in (0, 10**6)
    )
    readers = *fitted(Jury, "noise_reader").readers, noise_reader.fitted_on(seen, 30, 0), Reader()
    *shipped, brief, unfitted = (noise_reader.loss_of(each, unseen).item() for each in readers)
    assert max(shipped) < brief < unfitted


def test_the_shipped_global_step_improves_new_examples():
    cases = [polish.case_of(10**6 + step) for step in range(4)]
    losses = torch.stack([polish.loss_of(fitted(Gains, "polish"), case) for case in cases])
    assert losses.mean() < -0.01


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), [("noise_reader", Jury), ("polish", Gains)])
def test_the_command(python, tmp_path, name, kind):
    python("-m", "training", name, "--share", 0.002, "--out", tmp_path)
    with np.load(tmp_path / f"{name}.npz") as arrays:
        state = {key: torch.from_numpy(values) for key, values in arrays.items()}
    kind().load_state_dict(state)
    assert all(values.isfinite().all() for values in state.values())
