"""Doubly-robust confidence bands for conditional average treatment effects.

The public interface is what `__all__` lists here and in `madml.simulation`, `madml.solver` and
`madml.notebook`. Modules whose names start with an underscore are internal, and may change
in any release.
"""

from madml import _old_pickles, datasets  # noqa: F401 (the first lets older pickles load)
from madml._analyse import analyse
from madml._api import fit, screen
from madml._basis.choices import BSpline, CustomBasis, Polynomial
from madml._errors import DataWarning, InputError, OverlapError, OverlapWarning
from madml._first_stage.penalty_rules import Bootstrap, CrossValidated
from madml._fit import Fit, load
from madml._reading.files import read_table

__version__ = "0.4.0"

__all__ = [
    "BSpline",
    "Bootstrap",
    "CrossValidated",
    "CustomBasis",
    "DataWarning",
    "Fit",
    "InputError",
    "OverlapError",
    "OverlapWarning",
    "Polynomial",
    "analyse",
    "datasets",
    "fit",
    "load",
    "read_table",
    "screen",
]
