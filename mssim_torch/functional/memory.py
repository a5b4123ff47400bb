"""What a loss or an accumulator remembers between calls."""

from typing import Any

import torch
from torch import Tensor, nn

from mssim_torch.functional.units import UnitsCheck


class Remembering(nn.Module):
    """A module whose memory is shared with its `DataParallel` replicas, and never saved."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._forget()

    def _forget(self) -> None:
        self._units = UnitsCheck()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_units"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._forget()

    def _check_units(self, input: Tensor, target: Tensor, mask: Tensor | None) -> None:
        """For a call that takes its range from the dtype."""
        if not torch.compiler.is_compiling() and not self._units.done:
            self._units.look_at(input, target, mask)
