"""Halve and double each named constant of docs/method.md, and print what that does as a table.

Each constant is varied on the one or two designs where it can matter, and every variant sees the
same samples. Results are appended to a file, so a second run computes only what is missing.
Delete that file after changing the estimator.
"""

import argparse
import ast
import importlib
import json
import math
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

import madml
from madml import _pipeline
from madml._additions import misfit
from madml._method import Method
from madml._sample.sample import prepare_sample
from madml.simulation import DESIGNS
from madml.simulation._replication import FAILURES, SCORES, _score

WRONG, WEAK, WIDE = "both models wrong", "many weak confounders", "200 rows, 600 controls"
HUMP, LINE = "half a hump", "straight line"
SEARCH, FEATURES = "_additions.learning.search", "_additions.learning.features"
SELECTION, KNOTS, MISFIT = "_additions.learning.selection", "_additions.knots", "_additions.misfit"
FACTORS = (0.5, 2)
UNVARIED = "unvaried"


class Constant(NamedTuple):
    module: str  # that defines it
    stage: str  # the first that reads it: "sample", "selection", "arms" or "later"
    designs: tuple[str, ...]


CONSTANTS = {
    "FACTOR_CHARGE": Constant(SEARCH, "selection", (WRONG, WIDE)),
    "LENIENT_SHARE": Constant(SEARCH, "selection", (WRONG, WIDE)),
    "PERCENTILES": Constant(FEATURES, "selection", (WRONG,)),
    "MIN_ROWS": Constant(FEATURES, "selection", (WRONG,)),
    "MAX_FACTORS": Constant(SEARCH, "selection", (WRONG,)),
    "ROWS_PER_FEATURE": Constant(SEARCH, "selection", (WIDE,)),
    "MAX_FEATURES": Constant(SEARCH, "selection", (WIDE,)),
    "PATIENCE": Constant(SEARCH, "selection", (WRONG,)),
    "MAX_ROUNDS": Constant(SEARCH, "selection", (WRONG,)),
    "MOST_ROWS": Constant(SELECTION, "selection", ()),  # no design has even half as many rows
    "FALSE_DISCOVERY_RATE": Constant(SELECTION, "selection", (WEAK, WIDE)),
    "ROWS_PER_CONTROL": Constant(SELECTION, "selection", (WIDE,)),
    "MOST_UNTESTED": Constant(SELECTION, "selection", ("constant effect",)),
    "PRIOR_ROWS": Constant("_additions.propensity", "arms", (WRONG, WIDE)),
    "ROWS_PER_TUNED_FACTOR": Constant("_additions.refit", "arms", (WRONG, WIDE)),
    "AMPLE_CLUSTERS": Constant("_additions.few_clusters", "later", ("giant cluster",)),
    "IMAGINED_EVENTS": Constant("_additions.rare_events", "arms", ("rare events",)),
    "AMPLE_EVENTS": Constant("_additions.rare_events", "arms", ("rare events",)),
    "CELLS": Constant(MISFIT, "later", (HUMP,)),
    "WIDTHS": Constant(MISFIT, "later", (HUMP,)),
    "SUGGESTIVE": Constant(KNOTS, "later", (HUMP, LINE)),
    "PER_VARIABLE": Constant(KNOTS, "later", ("two by variables",)),
    "BEYOND_DOUBT": Constant(MISFIT, "later", (HUMP,)),
    "REACH": Constant(KNOTS, "later", (HUMP,)),
    "SPACING": Constant(KNOTS, "later", (HUMP,)),
    "TAIL_CELLS": Constant(KNOTS, "later", ("logarithm",)),
    "COMFORTABLE_ROWS": Constant("_sample.by_variables", "sample", (HUMP,)),
    "MAX_INFLATION": Constant(KNOTS, "later", (HUMP,)),
    "MAX_SHAPES": Constant(MISFIT, "later", (HUMP,)),
    "WIDENING": Constant(KNOTS, "later", (HUMP,)),
}


def scaled(name: str, value: Any, factor: float) -> Any:
    """Multiply a constant. A count is rounded up, and of `WIDENING` only the excess over one."""
    if name == "PERCENTILES":
        count = round(factor * len(value))
        return np.arange(count) / count
    if name == "WIDENING":
        return 1 + factor * (value - 1)
    if isinstance(value, tuple):
        return tuple(scaled(name, each, factor) for each in value)
    return math.ceil(factor * value) if isinstance(value, int) else factor * value


@cache
def holders(name: str) -> list[Any]:
    """Return the module that defines a constant, and those that import it from there.

    The imports are read from the source, because another module may use the name for its own ends.
    """
    home, package = f"madml.{CONSTANTS[name].module}", Path(madml.__file__).parent
    modules = [home]
    for path in package.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        statements = ast.parse(source).body if name in source else []
        imports = [x for x in statements if isinstance(x, ast.ImportFrom) and x.module == home]
        if any(alias.name == name for statement in imports for alias in statement.names):
            modules.append(".".join(path.relative_to(package.parent).with_suffix("").parts))
    return [importlib.import_module(module) for module in modules]


@contextmanager
def varied(name: str, factor: float) -> Iterator[None]:
    with ExitStack() as undo:
        if name != UNVARIED:
            value = scaled(name, getattr(holders(name)[0], name), factor)
            for module in holders(name):
                undo.enter_context(patch.object(module, name, value))
        if name == "WIDTHS":  # the shapes that are made from them are cached
            misfit._shapes.cache_clear()
            undo.callback(misfit._shapes.cache_clear)
        yield


class Replication:
    """One sample, and the stages' results, which a variant reuses where it cannot change them."""

    def __init__(self, design: str, seed: int, number: int) -> None:
        rng, self.design = np.random.default_rng([seed, number]), DESIGNS[design]
        self.data, self.truth = self.design.draw(rng), self.design.truth()
        self.context = _pipeline.Context(int(rng.integers(2**31)), torch.device("cpu"))
        self.known: dict[Hashable, Any] = {}

    def score(self, name: str, factor: float) -> dict[str, float]:
        """A fit that fails counts as not covering, and has no error or width."""
        try:
            with varied(name, factor):
                values = self._score(name, factor)
        except FAILURES:
            return {"band": 0, "ate": 0, "ise": math.nan, "width": math.nan}
        scores = dict(zip(SCORES, values))
        ise = np.mean((values[len(SCORES) :] - self.truth.curve) ** 2)
        covered = {"band": scores["ucov95"], "ate": scores["ate_cov95"]}
        return covered | {"ise": ise, "width": scores["width"]}

    def _score(self, name: str, factor: float) -> np.ndarray:
        learn, default_arms = _pipeline.learn, _pipeline.default_arms
        stage = CONSTANTS[name].stage if name in CONSTANTS else None
        own = {stage: (name, factor)}  # keeps that stage's result apart from the unvaried one

        def learn_once(sample: Any, *rest: Any) -> Any:
            key = "selection", own.get("selection"), sample.terms.tobytes()
            return self._once(key, lambda: learn(sample, *rest))

        def arms_once(sample: Any, chosen: Any, *rest: Any) -> Any:
            arrays = (sample.terms, chosen.strong, chosen.weak, *(x.values for x in chosen.learned))
            counts = chosen.tuned_factors, *(x.arm for x in chosen.learned)
            key = "arms", own.get("arms"), counts, *(array.tobytes() for array in arrays)
            return self._once(key, lambda: default_arms(sample, chosen, *rest))

        sample = self._once(
            ("sample", own.get("sample")),
            lambda: prepare_sample(self.data, **self.design.arguments()),
        )
        with patch.multiple(_pipeline, learn=learn_once, default_arms=arms_once):
            record = _pipeline.estimate(sample, Method(), self.context)
        key = "score", record.effect.coef.tobytes(), record.effect.influence.tobytes()
        return self._once(key, lambda: _score(record, self.truth))

    def _once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self.known:
            self.known[key] = compute()
        return self.known[key]


def study(names: Sequence[str], replications: int, seed: int, path: Path) -> pd.DataFrame:
    """Return a row for each variant of each replication, computing those that `path` lacks."""
    variants: dict[str, list[tuple[str, float]]] = {}
    for name in names:
        for design in CONSTANTS[name].designs:
            variants.setdefault(design, [(UNVARIED, 1)]).extend((name, x) for x in FACTORS)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    # Each entry starts a new line, so one that an interruption cut short spoils no other.
    lines = (line for line in path.read_text().splitlines() if line.endswith("}]"))
    done = {tuple(key): scores for key, scores in map(json.loads, lines)}
    rows = []
    for number in range(replications):
        for design, wanted in variants.items():
            replication = None
            for name, factor in wanted:
                if (key := (seed, number, design, name, factor)) not in done:
                    replication = replication or Replication(design, seed, number)
                    done[key] = replication.score(name, factor)
                    with path.open("a") as file:
                        file.write("\n" + json.dumps([key, done[key]]))
                rows.append({"design": design, "name": name, "factor": factor} | done[key])
        print(f"{number + 1} of {replications} replications", file=sys.stderr)
    return pd.DataFrame(rows)


def table(rows: pd.DataFrame) -> str:
    """Each cell reads "halved / doubled". The IMSE and the width are ratios to the unvaried run."""
    means = rows.groupby(["design", "name", "factor"], sort=False).mean()
    lines = ["| Design | Constant | Band covers | ATE covers | IMSE | Width |", "| --- " * 6 + "|"]
    for (design, name), part in means.groupby(["design", "name"], sort=False):
        usual = means.loc[(design, UNVARIED, 1)]
        columns = part.band, part.ate, part.ise / usual.ise, part.width / usual.width
        cells = (" / ".join(f"{value:.2f}" for value in column) for column in columns)
        start = f"{design} | None varied" if name == UNVARIED else f"| `{name}`"
        lines.append(f"| {start} | {' | '.join(cells)} |")
    failures = rows.ise.isna().sum()
    note = f"Cells read halved / doubled. Of {len(rows):,} fits, {failures} failed."
    return "\n".join([*lines, "", note])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkpoint", type=Path, default=Path("output/constants.jsonl"))
    usable = [name for name, constant in CONSTANTS.items() if constant.designs]
    parser.add_argument("--only", nargs="+", choices=usable, default=usable, metavar="CONSTANT")
    options = parser.parse_args(arguments)
    if options.replications < 1:
        parser.error("--replications must be at least 1")
    print(table(study(options.only, options.replications, options.seed, options.checkpoint)))


if __name__ == "__main__":
    main()
