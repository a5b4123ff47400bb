"""Work through files with a progress bar, past bad ones, shared among `torchrun`'s ranks."""

import contextlib
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import TypeVar

import rich.console
import rich.progress
import torch.distributed as dist
import typer

from mssim_torch.cli import text

Advance = Callable[[int, int], object]
_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def _rank() -> tuple[int, int]:
    if "MASTER_ADDR" not in os.environ:
        return 0, 1
    return int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def _store() -> "dist.Store":
    """Where the ranks leave their rows. A process group can hang when it is destroyed."""
    store, _, _ = next(dist.rendezvous("env://", timeout=timedelta(days=7)))
    return dist.PrefixStore(f"mssim {os.environ.get('TORCHELASTIC_RESTART_COUNT')}", store)


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float, float], None]]:
    """Yields a function of (done, total). It shows only on a terminal, and on the first rank."""
    console = rich.console.Console(stderr=True, markup=False, emoji=False, highlight=False)
    if not console.is_terminal or _rank()[0] > 0:  # an older Rich prints a line even if disabled
        yield lambda done, total: None
        return
    with rich.progress.Progress(console=console, transient=True) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def run_jobs(
    title: str,
    jobs: Sequence[_Job | Exception],
    work: Callable[[_Job, Advance], _Result | None],
    show: Callable[[list[_Result]], None],
) -> None:
    """`show` gets all results, in order, on the first rank. A job is paths, or an error already."""
    rank, ranks = _rank()
    store = _store() if ranks > 1 else None
    mine = jobs[rank::ranks]
    results: list[_Result | None] = []
    has_failed = False
    with progress_bar(title) as update:

        def advance(done: int, most: int) -> None:
            update(len(results) + done / most, len(mine))

        for job in mine:
            try:
                if isinstance(job, Exception):
                    raise job
                results.append(work(job, advance))
            except Exception as error:
                text.report(error, job[0] if isinstance(job, tuple) else None)
                results.append(None)
                has_failed = True
            update(len(results), len(mine))
    if store is not None:
        share = pickle.dumps((results, has_failed))
        store.set(str(rank), share)  # type: ignore[arg-type, unused-ignore]
    # Only the first rank fails, or torchrun would stop it before it has printed.
    if rank == 0:
        others = [pickle.loads(store.get(str(k))) for k in range(1, ranks)] if store else []
        shares, failures = zip((results, has_failed), *others, strict=True)
        results = [shares[i % ranks][i // ranks] for i in range(len(jobs))]
        show([result for result in results if result is not None])
        if any(failures):
            raise typer.Exit(1)
