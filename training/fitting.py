"""What fitting either network takes: seeded examples, a loop of Adam, and a file."""

import pickle
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

Made = TypeVar("Made")
Network = TypeVar("Network", bound=nn.Module)


def in_parallel(make: Callable[[int], Made], count: int) -> list[Made]:
    """What `make` gives for each seed below `count`, in a process for each of torch's threads."""
    processes = torch.get_num_threads()
    with ProcessPoolExecutor(processes, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        made = pool.map(partial(_pickled, make), range(count), chunksize=-(-count // 200))
        return [pickle.loads(each) for each in tqdm(made, "examples", count)]


def _pickled(make: Callable[[int], Made], seed: int) -> bytes:
    """Sent as they are, tensors would each hold a file of shared memory open."""
    return pickle.dumps(make(seed))


def fit(
    kind: Callable[[], Network],
    batch_loss: Callable[[Network], Tensor],
    steps: int,
    rate: float,
    seed: int = 0,
) -> Network:
    """Adam, whose rate rises for a twentieth of the steps and then falls to 0."""
    torch.manual_seed(seed)
    network = kind()
    optimiser = torch.optim.AdamW(
        network.parameters(), rate, (0.9, 0.99), weight_decay=0.01, fused=True
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min(20 * (step + 1) / steps, 1) * (1 - step / steps)
    )
    recent = 0.0
    for step in (progress := tqdm(range(steps), "steps")):
        optimiser.zero_grad()
        loss = batch_loss(network)
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimiser.step()
        schedule.step()
        recent += (loss.item() - recent) / min(step + 1, 300)
        progress.set_postfix(loss=f"{recent:.4f}", refresh=False)
    return network


def save(network: nn.Module, path: Path) -> None:
    np.savez(path, **{name: values.numpy() for name, values in network.state_dict().items()})
