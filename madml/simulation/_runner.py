"""Spread replications over workers, keep them in a checkpoint, lay them out, and average them."""

import dataclasses
import hashlib
import inspect
import sys
import time
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from madml._api import Bar, fit
from madml._basis.choices import CustomBasis
from madml._errors import DataWarning, InputError, OverlapError, listing, require_count
from madml._inference.storage import reading_archive, write_archive
from madml._methods.names import choose_method
from madml._pipeline import prepare
from madml._sample.request import Request
from madml._threads import start_method_left_open
from madml.simulation._designs import Design
from madml.simulation._replication import SCORES, Methods, Replication, replicate

FORMAT = "madml-checkpoint"
FORMAT_VERSION = 2
CHECKPOINT_SECONDS = 10.0
COVERAGES = ["cov90", "cov95", "ucov90", "ucov95", "ate_cov95"]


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
    _require_known_options(design, methods)
    store = None if checkpoint is None else Checkpoint(Path(checkpoint), design, methods, seed)
    done = store.read() if store else []

    pending = sorted(set(range(replications)) - {replication.number for replication in done})
    results = _spread(partial(replicate, design, methods, seed), pending, workers, scheduler)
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


def _require_known_options(design: Design, methods: Methods) -> None:
    """Refuse mistakes that would otherwise be counted as a failure in every replication."""
    # A design's truth is an effect on its whole target, which an instrument does not estimate.
    known = set(inspect.signature(fit).parameters) - {"data", "seed", "progress", "instrument"}
    for options in (design.arguments(), *methods.values()):
        if unknown := set(options) - known:
            raise InputError(
                f"{listing(map(repr, sorted(unknown)))} cannot be set in a study. Choose from "
                f"{listing(sorted(known), 20)}."
            )
        choose_method(**options)


def _spread(
    job: Callable[[int], Replication], indices: list[int], workers: int | None, scheduler: Any
) -> Generator[Replication, None, None]:
    if scheduler:
        try:
            from distributed import Client, as_completed
        except ImportError:
            raise InputError(
                'scheduler= needs Dask. Install madml with its "cluster" extra, or leave it out.'
            ) from None
        with Client(scheduler, set_as_default=False) as client:
            for future in as_completed(client.map(job, indices, pure=False), loop=client.loop):
                yield future.result()  # the scheduler recomputes whatever a lost worker held
    elif indices:
        count = min(workers or joblib.cpu_count(), len(indices))
        pool = joblib.Parallel(count, return_as="generator_unordered")
        yield from pool(joblib.delayed(job)(index) for index in indices)


def tabulate(
    done: Sequence[Replication], methods: Sequence[str], truth: np.ndarray
) -> pd.DataFrame:
    parts = []
    for position, method in enumerate(methods):
        values = np.array([replication.values[position] for replication in done])
        errors = pd.DataFrame(values[:, len(SCORES) :] - truth)
        part = pd.DataFrame(values[:, : len(SCORES)], columns=SCORES)
        part.insert(0, "method", method)
        part.insert(1, "replication", [replication.number for replication in done])
        part["ise"] = (errors**2).mean(axis=1)
        # Its mean is the integrated squared bias, so the curves themselves need not be kept.
        part["bias_product"] = (errors * errors.mean()).mean(axis=1)
        part["failure"] = [replication.failures.get(method, "") for replication in done]
        part["warnings"] = part.pop("warnings")  # last, so that the older columns keep their places
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def summarise(replications: pd.DataFrame, by: str | Sequence[str] = "method") -> pd.DataFrame:
    """Average the replications of a study.

    A failed replication counts as not covering, and has no error or width to average.

    Args:
        replications: The table that `run` returns, or several of them joined.
        by: The column, or columns, whose values each get a row.

    Returns:
        Counts of `replications`, `failures` and fits that `warned`; the integrated squared bias,
        variance and error; and the coverages and width. Columns ending in `_se` are Monte Carlo
        errors.

    Example:
        >>> table = run(PaperDesign(controls=10), replications=2, workers=1, progress=False)
        >>> summarise(table).replications.to_dict()
        {'refit': 2}
    """
    keys = [replications[name] for name in ([by] if isinstance(by, str) else by)]
    failed, warned = replications["failure"] != "", replications["warned"] == 1
    counts = pd.DataFrame({"replications": 1, "failures": failed, "warned": warned})
    squared, product = replications["ise"], replications["bias_product"]
    errors = pd.DataFrame({"ibias2": product, "ivar": squared - product, "imse": squared})
    scores = pd.concat([errors, replications[COVERAGES].fillna(0), replications["width"]], axis=1)
    # Delta method: a replication moves the squared mean error through both of its factors.
    influence = scores.assign(ibias2=2 * product, ivar=squared - 2 * product)
    counted, averaged, spread = (
        table.groupby(keys, sort=False, observed=True) for table in (counts, scores, influence)
    )
    return pd.concat([counted.sum(), averaged.mean(), spread.sem().add_suffix("_se")], axis=1)


class Checkpoint:
    """Keeps finished replications in a file, and refuses one that other settings made."""

    def __init__(self, path: Path, design: Design, methods: Methods, seed: int) -> None:
        self.path = path.expanduser()
        self.version = sys.modules["madml"].__version__
        self.made_by = {self.version}  # every version that has a replication in the file
        first = design.draw(np.random.default_rng([seed, 0]))
        self.settings = {
            "design": _describe(design),
            "arguments": _describe(design.arguments()),
            "truth": _describe(design.truth()),
            "first sample": _fingerprint(first),
            "methods": _describe(list(methods.items())),
            "seed": int(seed),
            "basis function": [_custom_terms(first, design, x) for x in methods.values()],
        }

    def read(self) -> list[Replication]:
        if not self.path.exists():
            return []
        with reading_archive(self.path, FORMAT, FORMAT_VERSION) as (header, arrays):
            earlier = self.settings | header["settings"]  # the first release stored fewer
            if changed := [key for key, value in self.settings.items() if earlier[key] != value]:
                raise InputError(
                    f"The checkpoint {str(self.path)!r} was made with other settings "
                    f"({listing(changed)}). Restore them, or name a new file."
                )
            values = arrays["values"]
            if header["version"] == 1:  # it did not count the warnings
                values = np.insert(values, SCORES.index("warnings"), np.nan, axis=2)
            parts = zip(header["numbers"], values, header["failures"])
            done = [Replication(*part) for part in parts]
            self.made_by.update(header.get("made_by", ["an earlier version"]))
        if others := sorted(self.made_by - {self.version}):
            warnings.warn(
                f"The checkpoint {str(self.path)!r} holds replications from another madml "
                f"({listing(others)}), and this is {self.version}. They are kept, so the results "
                "may mix two estimators. Name a new file to start afresh.",
                DataWarning,
                stacklevel=3,
            )
        return done

    def write(self, done: Sequence[Replication]) -> None:
        numbers, values, failures = zip(*done)
        header = {"format": FORMAT, "version": FORMAT_VERSION, "settings": self.settings}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        header |= {"numbers": numbers, "failures": failures, "made_by": sorted(self.made_by)}
        write_archive(self.path, header, {"values": np.array(values)})


def _describe(value: Any) -> Any:
    """Describe settings in JSON's types, the same way in every process."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return f"{value:.9g}"
    if isinstance(value, Mapping):
        return {str(key): _describe(value[key]) for key in sorted(value, key=str)}
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if hasattr(value, "__array__"):
        return _describe(np.asarray(value).tolist())
    if inspect.isfunction(value):
        constants = [item for item in value.__code__.co_consts if not inspect.iscode(item)]
        return [value.__name__, _describe([*value.__code__.co_names, *constants])]
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        fields = {k: v for k, v in getattr(value, "__dict__", {}).items() if not k.startswith("_")}
    return [type(value).__name__, _describe(fields)]


def _custom_terms(data: Any, design: Design, options: Mapping[str, Any]) -> str | None:
    """Fingerprint a basis function by its values, which its code alone does not determine."""
    arguments = {**design.arguments(), **options}
    basis = arguments.get("basis")
    choices = basis if isinstance(basis, list | tuple) else [basis]
    if not any(callable(choice) or isinstance(choice, CustomBasis) for choice in choices):
        return None
    try:
        sample = prepare(Request.of(data=data, **arguments))
    except (InputError, OverlapError) as error:  # `run` will count it as a failed replication
        return str(error)
    return _fingerprint(pd.DataFrame(sample.by.terms.whole().T))


def _fingerprint(data: Any) -> str:
    """Hash a sample coarsely, to notice an edited `draw` but not another machine's rounding."""
    numbers = data.select_dtypes(["number", "bool"]).to_numpy(dtype=float, na_value=np.nan)
    text = " ".join(f"{total:.5g}" for total in np.nansum(np.abs(numbers), axis=0))
    return hashlib.sha256(f"{data.shape} {text}".encode()).hexdigest()[:16]
