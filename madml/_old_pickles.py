"""Keep the releases' pickles loadable. They name classes by modules that have since moved."""

import sys
from types import ModuleType, SimpleNamespace

from madml._additions import repair
from madml._first_stage import penalty_rules
from madml._result import diagnostics, summary
from madml._result.fit import Fit
from madml._sample import basis, basis_choices
from madml._second_stage.projection import Projection


def register_old_modules() -> None:
    stand_in = ModuleType("madml._estimate")
    # `Fit.__setstate__` turns the fields that this collects into a `Record`.
    vars(stand_in)["Estimate"] = SimpleNamespace
    moved = {
        "_axes": basis,
        "_basis": basis_choices,
        "_diagnostics": diagnostics,
        "_estimate": stand_in,
        "_first_stage.refit": repair,
        "_rules": penalty_rules,
        "_summary": summary,
    }
    sys.modules.update({f"madml.{name}": module for name, module in moved.items()})
    # These two modules have become folders.
    vars(sys.modules["madml._result"])["Fit"] = Fit
    vars(sys.modules["madml._second_stage"])["Projection"] = Projection
