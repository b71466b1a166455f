"""The choice of method, checked before any work is done."""

from dataclasses import dataclass
from typing import Any

from madml._additions.repair import Repair
from madml._errors import InputError, require_between
from madml._first_stage.penalty_rules import as_rule


@dataclass(frozen=True)
class Method:
    """The arguments of `madml.fit` that do not change the sample."""

    method: str | Repair = "refit"  # a `Repair` runs "refit" with some steps left out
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
        pair = pair and _offers(learner[0], "predict") and _offers(learner[1], "predict_proba")
        if not (learner is None or pair or (isinstance(learner, str) and learner == "auto")):
            raise InputError(
                f'learner={learner!r}: give "auto", None, or a scikit-learn regressor and a '
                "classifier with predict_proba, as in (LinearRegression(), LogisticRegression())."
            )

    @property
    def name(self) -> str:
        return "refit" if isinstance(self.method, Repair) else self.method

    @property
    def calibrated(self) -> bool:
        """Whether the lassos have the paper's losses, and not the usual ones of "dml"."""
        return self.method != "dml"

    @property
    def repair(self) -> Repair | None:
        if isinstance(self.method, Repair):
            return self.method
        return Repair() if self.method == "refit" else None

    @property
    def runs_lassos(self) -> bool:
        """The default method has its own search, and adds the lassos only if given a penalty."""
        return self.repair is None or self.penalty is not None

    @property
    def own_learners(self) -> bool:
        return isinstance(self.learner, tuple | list)


def _offers(model: Any, method: str) -> bool:
    """Ask the class too, because a stack of models shows its methods only once it is fitted."""
    return hasattr(model, method) or hasattr(type(model), method)
