"""Run by torchrun: two gloo ranks must match one process."""

import copy

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor

from mssim_torch import (
    L1SSIMLoss,
    MSSSIMLoss,
    SSIMLoss,
    WeberLoss,
    metrics,
    ssim,
    ssim_components,
    ssim_map,
)
from tests import reference


def train(model, loss, x, y):
    optimiser = torch.optim.SGD(model.parameters(), lr=0.05)
    for _ in range(3):
        optimiser.zero_grad()
        loss(model(x), y).backward()
        optimiser.step()
    return list(model.parameters())


dist.init_process_group("gloo")
rank = dist.get_rank()
torch.manual_seed(0)
x, y = reference.noisy_pair(4, 2, 24, 24)
for loss in (SSIMLoss(), L1SSIMLoss(), MSSSIMLoss(scale_weights=(0.5, 0.5))):
    alone = torch.nn.Conv2d(2, 2, 3, padding=1).double()
    shared = torch.nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
    torch.testing.assert_close(
        train(shared, loss, x[rank::2], y[rank::2]), train(alone, loss, x, y)
    )

for cut in (1, 0):  # uneven shards, then an empty one
    metric, shard = metrics.SSIM(), slice(cut, None) if rank else slice(cut)
    metric.update(x[shard], y[shard])
    torch.testing.assert_close(metric.compute(), reference.ssim(x, y).mean().float())

metric = metrics.SSIM(per_channel=True)
if rank:  # the other never learns how many channels there are
    metric.update(x, y)
by_channel = [reference.ssim(x[:, c : c + 1], y[:, c : c + 1]).mean() for c in range(2)]
torch.testing.assert_close(metric.compute(), torch.stack(by_channel).float())

mesh = init_device_mesh("cpu", (2,))
x, y = reference.noisy_pair(3, 2, 23, 24)  # uneven shards
# Torch 2.6 can shard neither `clamp_min` nor `select`.
beyond_the_oldest = [SSIMLoss(channel_weights=(1, 2)), lambda x, y: ssim_components(x, y).structure]
for loss in (
    SSIMLoss(),
    SSIMLoss(backend="eager", padding="reflect", window_size=17, reduction="none"),
    L1SSIMLoss(backend="eager", padding="zeros", reduction="sum"),
    MSSSIMLoss(backend="eager", scale_weights=(0.5, 0.5)),
    WeberLoss(backend="eager", channel_weights=(1, 2)),
    MSSSIMLoss(scale_weights=(0.5, 0.5), reduction="none"),
    lambda x, y: ssim(x, y, backend="eager", data_range=[1, 2, 3]),
    ssim_map,
    SSIMLoss(exponents=(0, 0, 2), stride=2),
    *(beyond_the_oldest if torch.__version__ >= "2.14" else []),
):
    whole = x.clone().requires_grad_()
    sharded, target = (distribute_tensor(t, mesh, [Shard(0)]) for t in (x, y))
    without_graph = loss(sharded, target).full_tensor()
    got, expected = loss(sharded.requires_grad_(), target).full_tensor(), loss(whole, y)
    torch.autograd.backward([got.sum(), expected.sum()])
    torch.testing.assert_close(
        [without_graph, got, sharded.grad.full_tensor()], [expected, expected, whole.grad]
    )
print("matched")
dist.destroy_process_group()
