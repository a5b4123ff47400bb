"""The small networks that ship with the package. `python -m training` fits them."""

from collections.abc import Callable
from functools import cache
from importlib import resources
from typing import TypeVar, cast

import numpy as np
import torch
from torch import nn

_Network = TypeVar("_Network", bound=nn.Module)


def fitted(kind: Callable[[], _Network], name: str) -> _Network:
    """A network with the numbers of `weights/NAME.npz`, in float32 on the CPU. Do not change it."""
    return cast(_Network, _loaded(kind, name))


@cache
def _loaded(kind: Callable[[], nn.Module], name: str) -> nn.Module:
    with torch.device("meta"):  # a random start would draw from the user's random stream
        network = kind()
    packed = resources.files("mssim_torch.restore") / "weights" / f"{name}.npz"
    with packed.open("rb") as file, np.load(file) as arrays, torch.inference_mode(False):
        state = {key: torch.from_numpy(arrays[key]) for key in arrays.files}
        network.load_state_dict(state, assign=True)
    return network.requires_grad_(False)
