"""Keep the releases' pickles loadable. They name things by modules that have since moved."""

import sys
from types import ModuleType

from madml._additions import repair
from madml._first_stage import penalty_rules
from madml._reading import files
from madml._result import diagnostics, summary
from madml._result.fit import Fit, load
from madml._sample import basis, basis_choices
from madml._second_stage.projection import Projection


class Estimate:
    """Collects the fields that `Fit.__setstate__` turns into a `Record`.

    Protocols 0 and 1 can rebuild only a class that is written in Python.
    """


def register_old_modules() -> None:
    stand_in = ModuleType("madml._estimate")
    vars(stand_in)["Estimate"] = Estimate
    moved = {
        "_axes": basis,
        "_basis": basis_choices,
        "_diagnostics": diagnostics,
        "_estimate": stand_in,
        "_estimator": sys.modules["madml._api"],
        "_files": files,
        "_first_stage.refit": repair,
        "_rules": penalty_rules,
        "_summary": summary,
    }
    sys.modules.update({f"madml.{name}": module for name, module in moved.items()})
    # These two modules have become folders.
    vars(sys.modules["madml._result"]).update(Fit=Fit, load=load)
    vars(sys.modules["madml._second_stage"])["Projection"] = Projection
