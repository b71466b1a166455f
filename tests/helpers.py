from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

import madml
from madml import _pipeline
from madml._basis.basis import Spline
from madml._first_stage.lassos import FirstStage
from madml._first_stage.models import Context, Tasks
from madml._sample.request import Request
from madml.simulation import DESIGNS

ROOT = Path(__file__).parents[1]
CONTROLS = ["a", "b", "c", "e"]
COLUMNS = {"outcome": "y", "treatment": "d", "by": "x", "controls": CONTROLS}
METHODS = ["refit", "post-lasso", "paper", "dml"]
QUICK = madml.Bootstrap(draws=300)
CONTEXT = Context(seed=0, device=torch.device("cpu"))
# The designs whose curve no spline contains, and the two that show what the spare knots cost.
STRAIGHT_DESIGNS = ["straight line", "flat line"]
CURVED_DESIGNS = list(DESIGNS)[list(DESIGNS).index("steep rise") : -len(STRAIGHT_DESIGNS)]


def toy(rows=400, seed=0, extra=0):
    """The CATE is 1 + x, on [0, 1]; `a` and `b` confound."""
    rng = np.random.default_rng(seed)
    names = CONTROLS + [f"z{index}" for index in range(extra)]
    data = pd.DataFrame(rng.normal(size=(rows, len(names))), columns=names)
    x = rng.random(rows)
    d = (rng.random(rows) < expit(0.7 * data.a - 0.5 * data.b + x - 0.5)).astype(int)
    return data.assign(x=x, d=d, y=d * (1 + x) + data.a - data.b + rng.normal(size=rows))


def bent(rows=1000, seed=0):
    """The CATE is 1 + x. A bend, a step and a product confound it, and no line holds them."""
    rng, data = np.random.default_rng([seed, 1]), toy(rows, seed)
    hidden = data.a.abs() + (data.b.abs() < 0.5) + 0.5 * data.c * data.e - 1.2
    d = 1 * (rng.random(rows) < expit(hidden))
    return data.assign(d=d, y=d * (1 + data.x) + hidden + rng.normal(size=rows))


def fit(data, **options):
    """The real default. The paper's methods get fewer bootstrap draws."""
    penalty = None if options.get("method", "refit") == "refit" else QUICK
    return madml.fit(data, **(COLUMNS | {"penalty": penalty, "device": "cpu"} | options))


def prepare_sample(data, **arguments):
    return _pipeline.prepare(Request(data, **arguments))


def prepare(data, **options):
    return prepare_sample(data, **(COLUMNS | options))


def numeric_axis(name="x", dates=False):
    """A by variable that has no basis yet."""
    return Spline(name, "constant", 0, np.array([0.0, 1.0]), np.eye(1), dates)


def first_stage(sample):
    """The paper's lassos, posed and not yet fitted."""
    return FirstStage(Tasks(sample, True, CONTEXT))


def numbers(result, **options):
    return result.cate(**options).iloc[:, -6:].to_numpy()


def words(result):
    """The summary on one line."""
    return " ".join(result.summary().split())


def assert_same(first, second, tolerance=1e-5):
    np.testing.assert_allclose(numbers(first), numbers(second), rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(first.ate(), second.ate(), rtol=tolerance, atol=tolerance)


def quadratic_terms(x):
    t = (x - x.min()) / np.ptp(x)
    return np.column_stack([(1 - t) ** 2, 2 * t * (1 - t), t**2])


def standardised(data, names):
    values = data[names].to_numpy(float)
    return np.column_stack([np.ones(len(data)), (values - values.mean(0)) / values.std(0)])


def awkward_by_designs():
    """Run the cell of the simulations notebook that defines its own designs."""
    source = (Path(__file__).parents[1] / "notebooks/04_simulations.py").read_text("utf-8")
    cell = next(cell for cell in source.split("# %%") if "class AwkwardBy" in cell)
    imports = source[source.index("import textwrap") : source.index("use_style()")]
    exec(imports + cell.partition("\n")[2], names := {"__name__": __name__})
    return names["AWKWARD_BY"]
