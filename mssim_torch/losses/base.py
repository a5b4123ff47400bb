"""What all losses share."""

from typing import Any

from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.memory import Remembering


class Loss(Remembering):
    """Keeps each constructor argument as an attribute of the same name."""

    reduction: str
    _reductions: tuple[str, ...] = checks.REDUCTIONS
    # TorchScript would stop at their annotations.
    __jit_ignored_attributes__ = (
        "a",
        "channel_weights",
        "data_range",
        "measure",
        "scale_weights",
        "taps",
    )

    def __init__(self, **arguments: Any) -> None:
        super().__init__()
        self._argument_names: list[str] = []
        self._keep(**arguments)
        checks.one_of("reduction", self.reduction, self._reductions)

    def _keep(self, **arguments: Any) -> None:
        for name, value in arguments.items():
            setattr(self, name, value)
            self._argument_names.append(name)

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in self._argument_names}
        return ", ".join(
            f"{name}=<tensor {tuple(value.shape)}>"
            if isinstance(value, Tensor)
            else f"{name}={value!r}"
            for name, value in values.items()
            if value is not None or name == "sigma"
        )
