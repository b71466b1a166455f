"""Let the methods of one replication share the work of their first stage."""

from madml._first_stage.lassos import FirstStage, Nuisances
from madml._first_stage.models import Tasks
from madml._first_stage.penalty_rules import Rule, as_rule
from madml._method import Method
from madml._pipeline import Context
from madml._sample.sample import Sample

Problem = tuple[bool, bytes, bytes, bytes]


class SharedFirstStage:
    """The pipeline's `first_stage` with a memory, for methods that start from the same sample.

    Methods that pose the same lassos share their pilots, and under one rule their final fits too.
    """

    def __init__(self) -> None:
        self._stages: dict[Problem, FirstStage] = {}
        self._fits: dict[tuple[Problem, Rule], Nuisances] = {}

    def __call__(self, sample: Sample, method: Method, context: Context) -> Nuisances:
        # These three arrays are all that the earlier stages can change for the lassos.
        controls, terms, weight = sample.controls.matrix, sample.terms, sample.weight
        problem = method.calibrated, controls.tobytes(), terms.tobytes(), weight.tobytes()
        if problem not in self._stages:
            tasks = Tasks(sample, method.calibrated, context.device, context.report)
            self._stages[problem] = FirstStage(tasks, context.seed)
        rule = as_rule(method.penalty)
        if (problem, rule) not in self._fits:
            self._fits[problem, rule] = self._stages[problem].fit(rule)
        return self._fits[problem, rule]
