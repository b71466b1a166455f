"""The public names explain their arguments, and their examples run."""

import doctest
import inspect
import re

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

import madml
from madml import datasets, notebook, simulation, solver

NAMES = {
    name: getattr(module, name)
    for module in (madml, datasets, notebook, simulation, solver)
    for name in module.__all__
}
CALLS = {
    name: value
    for name, value in NAMES.items()
    if inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, Exception))
}
CALLS |= {f"Fit.{name}": x for name, x in vars(madml.Fit).items() if not name.startswith("_")}
CALLS["Loss.from_data"] = solver.Loss.from_data
# Users never call these themselves, or find their arguments under `Loss`.
WITHOUT_ARGUMENTS = {"Fit", "Solution", "Design", "Calibration", "Logistic", "Squared"}


def run_examples(name, namespace):
    """Return the namespace as the examples leave it."""
    examples = doctest.DocTestParser().get_doctest(CALLS[name].__doc__, namespace, name, None, 0)
    assert doctest.DocTestRunner().run(examples, clear_globs=False).failed == 0
    return examples.globs


@pytest.fixture(scope="module")
def namespace():
    """The public names, and the fit that the docstring of `Fit` makes."""
    return run_examples("Fit", NAMES | {"madml": madml, "np": np, "pd": pd})


@pytest.mark.parametrize("name", CALLS)
def test_the_examples_run(name, namespace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mpl.rc_context(), pd.option_context("display.width", 80):
        run_examples(name, namespace)
    assert ">>>" in CALLS[name].__doc__


@pytest.mark.parametrize("name", sorted(CALLS.keys() - WITHOUT_ARGUMENTS))
def test_every_argument_is_explained(name):
    headings = re.findall(r"^    ([\w, ]+): ", inspect.getdoc(CALLS[name]), re.MULTILINE)
    arguments = set(inspect.signature(CALLS[name]).parameters) - {"self"}
    assert arguments <= set(", ".join(headings).split(", "))
