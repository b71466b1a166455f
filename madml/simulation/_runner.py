"""Spread replications over workers."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from os import PathLike
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from madml._api import Bar
from madml._errors import InputError, require_count
from madml._threads import start_method_left_open
from madml.simulation._checkpoint import Checkpoint
from madml.simulation._designs import Design
from madml.simulation._replication import Methods, Replication, replicate, require_known_options
from madml.simulation._tables import tabulate

CHECKPOINT_SECONDS = 10.0


def run(
    design: Design,
    methods: Methods | None = None,
    *,
    replications: int = 1000,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit each method to `replications` samples from `design`, and score it against the truth.

    Replication i is seeded by (seed, i), so neither the workers nor an interruption change it.

    Args:
        design: What to draw from, and its truth. See `Design`.
        methods: Arguments of `madml.fit` by label, such as {"paper": {"method": "paper"}}.
        replications: The number of samples.
        seed: For the samples and the fits.
        workers: Local processes. The default is one for each core.
        scheduler: The address of a Dask scheduler to use instead.
        checkpoint: A file that keeps finished replications. Run again to resume or to extend.
        progress: Show a bar.

    Returns:
        A row for each method and replication, which `summarise` averages. docs/simulation.md
        explains the columns.

    Example:
        >>> design, methods = PaperDesign(controls=10), {"a": {"method": "paper"}}
        >>> list(run(design, methods, replications=2, workers=1, progress=False).replication)
        [0, 1]
    """
    require_count("replications", replications, 1)
    require_count("seed", seed, 0)
    if workers is not None:
        require_count("workers", workers, 1)
    if not all(hasattr(design, name) for name in ("draw", "arguments", "truth")):
        raise InputError("A design needs the methods draw, arguments and truth: see Design.")
    methods = methods or {"refit": {}}
    require_known_options(design, methods)
    store = None if checkpoint is None else Checkpoint(Path(checkpoint), design, methods, seed)
    done = store.read() if store else []

    pending = sorted(set(range(replications)) - {replication.number for replication in done})
    job = partial(replicate, design, methods, seed)
    results = _on_cluster(job, pending, scheduler) if scheduler else _locally(job, pending, workers)
    bar = Bar(total=replications, initial=replications - len(pending), disable=not progress)
    saved, saved_at = len(done), -np.inf
    try:
        with bar, start_method_left_open(), closing(results):
            for result in results:
                done.append(result)
                bar.update()
                if store and time.monotonic() - saved_at > CHECKPOINT_SECONDS:
                    store.write(done)
                    saved, saved_at = len(done), time.monotonic()
    finally:
        if store and len(done) > saved:
            store.write(done)
    wanted = sorted(done, key=lambda replication: replication.number)[:replications]
    return tabulate(wanted, list(methods), np.asarray(design.truth().curve, dtype=float))


def _locally(
    job: Callable[[int], Replication], indices: list[int], workers: int | None
) -> Generator[Replication, None, None]:
    if indices:
        count = min(workers or joblib.cpu_count(), len(indices))
        pool = joblib.Parallel(count, return_as="generator_unordered")
        yield from pool(joblib.delayed(job)(index) for index in indices)


def _on_cluster(
    job: Callable[[int], Replication], indices: list[int], scheduler: str
) -> Generator[Replication, None, None]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError(
            'scheduler= needs Dask. Install madml with its "cluster" extra, or leave it out.'
        ) from None
    with Client(scheduler, set_as_default=False) as client:
        futures = as_completed(client.map(job, indices, pure=False), loop=client.loop)
        for future in futures:
            yield future.result()  # the scheduler recomputes whatever a lost worker held
