"""Types that the runtime needs to speak of any operation."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

from torch import Tensor

Tensors: TypeAlias = Sequence[Tensor | None]  # as an operation's operands and its result are
Run: TypeAlias = Callable[[Any], Any]  # from an operation's own operands to its own result
# The `ctx` of an autograd Function. It takes any attribute, and torch's own type lacks its members.
Context: TypeAlias = Any


class HasBackend(Protocol):
    """Any operation's plan."""

    @property
    def backend(self) -> str: ...
