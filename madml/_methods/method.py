"""The steps that every method has. The pipeline knows a method through these alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

from madml._checks.misfit import PseudoOutcomes
from madml._errors import InputError, Message, require_between
from madml._first_stage.aipw import Clipping
from madml._first_stage.models import Context
from madml._first_stage.penalty_rules import Bootstrap, CrossValidated, Rule, as_rule
from madml._first_stage.signals import Signals
from madml._inference.record import Record
from madml._methods import additions
from madml._methods.additions import Selection
from madml._sample.sample import Sample
from madml._second_stage.projection import Projection


class Models(Protocol):
    """A fitted first stage."""

    def signals(self, arm: int) -> Signals:
        """Return one arm's signals. They can be large, so ask for one at a time."""


@dataclass(frozen=True)
class Settled:
    """The sample under its final basis, and what that choice does to the record."""

    sample: Sample
    by_data: bool = False  # whether the data had a say in the knots
    allow_for_choice: Callable[[Record], Record] = lambda record: record


@dataclass(frozen=True)
class Method(ABC):
    """The arguments of `madml.fit` that do not change the sample, checked before any work."""

    name: ClassVar[str]
    student: ClassVar[bool] = True  # whether critical values come from Student's t
    penalty: Any = None
    clip_propensity: float | None = None
    clip_outcome: float | None = None
    learner: Any = "auto"

    def __post_init__(self) -> None:
        as_rule(self.penalty)
        if self.clip_propensity is not None:
            require_between("clip_propensity", self.clip_propensity, 0, 0.5)
        if self.clip_outcome is not None and self.clip_outcome != 0:
            require_between("clip_outcome", self.clip_outcome, 0, float("inf"))
        learner = self.learner
        pair = isinstance(learner, tuple | list) and len(learner) == 2
        pair = pair and all(hasattr(x, "get_params") and not isinstance(x, type) for x in learner)
        # Ask the class too, because a stack of models shows its methods only once it is fitted.
        needs = zip(learner, ("predict", "predict_proba")) if pair else ()
        pair = pair and all(hasattr(x, name) or hasattr(type(x), name) for x, name in needs)
        if not (learner is None or pair or (isinstance(learner, str) and learner == "auto")):
            raise InputError(
                f'learner={learner!r}: give "auto", None, or a scikit-learn regressor and a '
                "classifier with predict_proba, as in (LinearRegression(), LogisticRegression())."
            )

    def learn(self, sample: Sample, context: Context) -> Selection:
        """Step 1: learn whatever does not depend on the basis. The paper itself has nothing."""
        return additions.learn_additions(sample, self.learner, context)

    def reweight(self, sample: Sample, learned: Selection, context: Context) -> Sample:
        """Step 2: weight the rows for the target population."""
        return additions.reweight_for_target(sample, learned, context.device)

    @abstractmethod
    def first_stage(self, sample: Sample, learned: Selection, context: Context) -> Models:
        """Step 3: fit the propensity and outcome models."""

    def settle_basis(self, sample: Sample, found: Sequence[PseudoOutcomes]) -> Settled:
        """Step 4: keep the basis, or give another, under which step 3 is then repeated."""
        return Settled(sample)

    def compare(
        self, record: Record, learned: Selection, models: Sequence[Any], rerun: "Rerun"
    ) -> Iterator[Message]:
        """Step 5: set the answer beside another, and say if they differ. No number changes.

        `models` holds what step 3 gave for each response. `rerun` returns another method's
        average effect, in the same basis.
        """
        if learned.learned and record.take_up is None:
            listed = rerun(replace(self, learner=None))
            yield from additions.compare_with_listed(listed, record.average)

    @property
    def rule(self) -> Rule | None:
        """The penalty rule of the lassos, or None if none are run."""
        return as_rule(self.penalty)

    @property
    def facts(self) -> dict[str, Any]:
        """What a record needs to know of the method."""
        named = {Bootstrap: "bootstrap", CrossValidated: "cross-validated", type(None): ""}
        penalty = next((named[x] for x in named if isinstance(self.rule, x)), f"fixed {self.rule}")
        return {"method": self.name, "penalty": penalty, "student": self.student}

    @property
    def clipping(self) -> Clipping:
        return Clipping(self.clip_propensity, self.clip_outcome)


Rerun = Callable[[Method], Projection]
