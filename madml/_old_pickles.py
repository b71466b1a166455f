"""Keep the releases' pickles loadable. They name things by modules that have since moved."""

import sys
from importlib import import_module

from madml._basis import choices
from madml._second_stage.projection import Projection

# Each module of today, and the names that it has had.
MOVED = {
    "_api": ["_estimator"],
    "_basis.basis": ["_axes"],
    "_basis.choices": ["_sample.basis_choices"],
    "_default.steps": ["_first_stage.refit", "_additions.repair"],
    "_first_stage.penalty_rules": ["_rules"],
    "_fit": ["_result", "_result.fit"],
    "_inference.diagnostics": ["_diagnostics"],
    "_old_pickles": ["_estimate"],
    "_reading.files": ["_files"],
    "_report.findings": ["_summary", "_result.summary"],
}


class Estimate:
    """Collects the fields that `Fit.__setstate__` turns into a `Record`.

    Protocols 0 and 1 can rebuild only a class that is written in Python.
    """


def alias_modules(package: str, moved: dict[str, list[str]]) -> None:
    for new, names in moved.items():
        sys.modules.update({f"{package}.{old}": import_module(f"{package}.{new}") for old in names})


alias_modules("madml", MOVED)
# These two modules have become folders.
vars(sys.modules["madml._second_stage"])["Projection"] = Projection
for kind in (choices.BSpline, choices.Polynomial, choices.CustomBasis):
    vars(sys.modules["madml._basis"])[kind.__name__] = kind
