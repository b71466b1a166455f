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
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

import madml
from madml._checks import misfit
from madml.simulation import DESIGNS
from madml.simulation._replication import SCORES, replicate

WRONG, WEAK, WIDE = "both models wrong", "many weak confounders", "200 rows, 600 controls"
HUMP, LINE, FAINT = "half a hump", "straight line", "faint"
SEARCH, FEATURES, SHRINKAGE = "_default.search", "_default.features", "_default.shrinkage"
SELECTION, KNOTS, MISFIT = "_default.selection", "_default.knots", "_checks.misfit"
FACTORS = (0.5, 2)
UNVARIED = "unvaried"


class Constant(NamedTuple):
    module: str  # that defines it
    designs: tuple[str, ...]


CONSTANTS = {
    "FACTOR_CHARGE": Constant(SEARCH, (WRONG, WIDE)),
    "LENIENT_SHARE": Constant(SEARCH, (WRONG, WIDE)),
    "PERCENTILES": Constant(FEATURES, (WRONG,)),
    "MIN_ROWS": Constant(FEATURES, (WRONG,)),
    "MAX_FACTORS": Constant(SEARCH, (WRONG,)),
    "ROWS_PER_FEATURE": Constant(SEARCH, (WIDE,)),
    "MAX_FEATURES": Constant(SEARCH, (WIDE,)),
    "PATIENCE": Constant(SEARCH, (WRONG,)),
    "MAX_ROUNDS": Constant(SEARCH, (WRONG,)),
    "MOST_ROWS": Constant(SELECTION, ()),  # no design has even half as many rows
    "PAIRED": Constant(FEATURES, ("product among 400",)),
    "MOST_PRODUCTS": Constant(FEATURES, ()),  # no design comes near it
    "FEW_CONTROLS": Constant(SELECTION, ("constant effect",)),
    "EVIDENCE": Constant(SHRINKAGE, (FAINT, WIDE)),
    "CROWDED_EVIDENCE": Constant(SHRINKAGE, (WIDE, "harmonic, 600 rows")),
    "DIRECTION_SCALE": Constant(SHRINKAGE, (FAINT, WEAK)),
    "MOST_SHRUNK": Constant(SHRINKAGE, ()),  # no design comes near it
    "PRIOR_ROWS": Constant("_default.propensity", (WRONG, WIDE)),
    "ROWS_PER_TUNED_FACTOR": Constant("_default.refit", (WRONG, WIDE)),
    "AMPLE_CLUSTERS": Constant("_second_stage.floors", ("giant cluster",)),
    "PSEUDO_COUNT": Constant("_second_stage.floors", ("rare events",)),
    "AMPLE_EVENTS": Constant("_second_stage.floors", ("rare events",)),
    "CELLS": Constant(MISFIT, (HUMP,)),
    "WIDTHS": Constant(MISFIT, (HUMP,)),
    "LENIENCE": Constant(MISFIT, (HUMP, LINE)),
    "HINT": Constant(MISFIT, ()),  # the designs with few values are in notebook 04
    "FAR": Constant("_second_stage.projection", ("logarithm",)),
    "BEYOND_DOUBT": Constant(MISFIT, (HUMP,)),
    "REACH": Constant(KNOTS, (HUMP,)),
    "SPACING": Constant(KNOTS, (HUMP,)),
    "TAIL_CELLS": Constant(KNOTS, ("logarithm",)),
    "COMFORTABLE_ROWS": Constant("_basis.by_variables", (HUMP,)),
    "MAX_INFLATION": Constant(KNOTS, (HUMP,)),
    "MAX_SHAPES": Constant(MISFIT, (HUMP,)),
    "WIDENING": Constant(KNOTS, (HUMP,)),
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


def score(design: str, seed: int, number: int, name: str, factor: float) -> dict[str, float]:
    """Score one sample. A fit that fails counts as not covering, and has no error or width."""
    with varied(name, factor):
        values = replicate(DESIGNS[design], {"refit": {}}, seed, number).values[0]
    scores = dict(zip(SCORES, values))
    ise = np.mean((values[len(SCORES) :] - DESIGNS[design].truth().curve) ** 2)
    band, ate = np.nan_to_num([scores["ucov95"], scores["ate_cov95"]])
    return {"band": band, "ate": ate, "ise": ise, "width": scores["width"]}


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
            for name, factor in wanted:
                if (key := (seed, number, design, name, factor)) not in done:
                    done[key] = score(design, seed, number, name, factor)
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
