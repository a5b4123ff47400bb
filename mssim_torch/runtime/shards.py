"""All that the package knows of `DTensor`, a batch that is spread over processes.

Each process works on its own images, so kernels see ordinary tensors. Leaving each step to torch's
rules for sharding is not safe: torch 2.6 lacks many, and its rule for the gradient of a slice gives
wrong values.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from mssim_torch.runtime.tensors import Tensors, constant_tensor


def on_own_images(compute: Callable[..., Tensors], tensors: Tensors) -> Tensors:
    """`compute(*tensors)`, differentiable. If the first is a `DTensor`, so are the results.

    All tensors and results have the batch as their first axis; a tensor's may be of length 1.
    """
    first = tensors[0]
    if first is None or not is_sharded(first):
        return compute(*tensors)
    from torch.distributed.tensor import DTensor, Replicate  # slow to import, and seldom needed

    assert isinstance(first, DTensor)
    mesh = first.device_mesh
    count = len(first)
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
    total = tensor.sum()
    if not is_sharded(total):
        return total
    from torch.distributed.tensor import DTensor, Replicate

    assert isinstance(total, DTensor)
    return total.redistribute(placements=[Replicate()] * total.device_mesh.ndim)


def constant_like(values: tuple[float, ...], like: Tensor) -> Tensor:
    """`constant_tensor` that can be combined with `like`, even if that is sharded."""
    if is_sharded(like):
        return torch.stack([like.new_full((), value) for value in values])
    return constant_tensor(values, like.dtype, like.device)


def is_sharded(tensor: Tensor) -> bool:
    return type(tensor).__name__ == "DTensor"
