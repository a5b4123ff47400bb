"""Work on a `DTensor`, a batch that is spread over processes, by giving each its own images.

Kernels then see ordinary tensors. Leaving each step to torch's rules for sharding is not safe:
torch 2.6 lacks many, and its rule for the gradient of a slice gives wrong values.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Tensors = Sequence[Tensor | None]


def on_own_images(compute: Callable[..., Tensors], tensors: Tensors) -> list[Tensor | None]:
    """`compute(*tensors)`, differentiable. The first tensor is a `DTensor`.

    All tensors and results have the batch as their first axis; a tensor's may be of length 1.
    """
    from torch.distributed.tensor import DTensor, Replicate  # slow to import, and seldom needed

    first = tensors[0]
    assert isinstance(first, DTensor)
    mesh, count = first.device_mesh, len(first)
    by_batch = [each if each.is_shard(0) else Replicate() for each in first.placements]

    def own_part(tensor: Tensor) -> Tensor:
        spread = tensor if isinstance(tensor, DTensor) else DTensor.from_local(tensor, mesh)
        batch = spread if len(spread) == count else spread.expand(count, *spread.shape[1:])
        assert isinstance(batch, DTensor)
        return batch.redistribute(mesh, by_batch).to_local()

    def whole(part: Tensor) -> Tensor:
        layout = torch.empty((count, *part.shape[1:]), device="meta")
        return DTensor.from_local(
            part.contiguous(), mesh, by_batch, shape=layout.shape, stride=layout.stride()
        )

    results = compute(*[each if each is None else own_part(each) for each in tensors])
    return [each if each is None else whole(each) for each in results]


def summed(tensor: Tensor) -> Tensor:
    """The sum, whole in every process. Torch 2.6 would add a number to each part of it."""
    from torch.distributed.tensor import DTensor, Replicate

    total = tensor.sum()
    assert isinstance(total, DTensor)
    return total.redistribute(placements=[Replicate()] * total.device_mesh.ndim)
