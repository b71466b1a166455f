"""Doubly-robust confidence bands for conditional average treatment effects.

The public interface is what `__all__` lists here and in `madml.simulation`. Modules whose names
start with an underscore are internal, and may change in any release.
"""

from madml import datasets
from madml._basis import BSpline, CustomBasis, Polynomial
from madml._errors import InputError, OverlapError, OverlapWarning
from madml._estimator import fit
from madml._files import read_table
from madml._result import Fit, load
from madml._rules import Bootstrap, CrossValidated

__all__ = [
    "BSpline",
    "Bootstrap",
    "CrossValidated",
    "CustomBasis",
    "Fit",
    "InputError",
    "OverlapError",
    "OverlapWarning",
    "Polynomial",
    "datasets",
    "fit",
    "load",
    "read_table",
]
