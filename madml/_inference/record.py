"""All that a fit knows: what the pipeline produces, and what a saved file holds.

A field with a default is one that files of an earlier format do not have.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from madml._basis.basis import Basis
from madml._errors import InputError, Message
from madml._inference.diagnostics import Diagnosis
from madml._sample.sample import Labels
from madml._second_stage.projection import Projection


@dataclass(frozen=True, kw_only=True)
class Facts(Labels):
    """Names, settings and counts. They are saved as JSON."""

    rows: list[int]  # in the control and the treated arm, and then all others, with no outcome too
    units: int  # clusters, or rows
    method: str
    penalty: str  # empty if no lasso ran
    student: bool  # whether critical values come from Student's t
    seed: int
    most_freedom: float | None = None  # a cap on Student's degrees of freedom, for unequal clusters
    target: str = "all"
    lowest_outcome: float | None = None
    # The percentiles 0 to 100 of each numeric by variable in the target population, by name.
    percentiles: dict[str, list[float]] = field(default_factory=dict)
    trend_names: list[str] = field(default_factory=list)
    # Whether a centred curve allows for error in its mean. Earlier formats keep their p-values.
    mean_has_error: bool = False
    dropped_rows: int = 0  # for their gaps
    missing_outcomes: int = 0  # in rows that were kept
    # The table of `madml.screen`, with its index as "variable", if `madml.analyse` ran one.
    screen: dict[str, list[Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Record:
    basis: Basis
    arms: tuple[Projection, Projection]  # control, treated
    average: Projection
    mean_terms: np.ndarray  # (k,) the mean of the basis terms in the target population
    diagnosis: Diagnosis
    facts: Facts
    messages: tuple[Message, ...]
    tested: Projection | None = None  # in format 2 only: the effect, with the tests' own variance
    arm_averages: Projection | None = None  # the mean outcomes under control and under treatment
    trend: Projection | None = None  # the best linear fit to the curve: see `Facts.trend_names`
    # The outcome's residual variance, and the mean square of the weights on the outcomes.
    confounding: Projection | None = None
    # With an instrument, `arms` and `average` give its effect on the outcome, and these two its
    # effect on the treatment. The first `facts.units` columns of their influences line up.
    take_up: Projection | None = None
    average_take_up: Projection | None = None

    @cached_property
    def effect(self) -> Projection:
        return self.arms[1] - self.arms[0]

    def with_messages(self, *messages: Message) -> "Record":
        return replace(self, messages=(*self.messages, *messages))


def refuse_with_instrument(record: Record, question: str, remedy: str) -> None:
    if record.take_up is not None:
        raise InputError(f"{question} does not carry over to a fit with an instrument. {remedy}")


def kept(projection: Projection | None, question: str) -> Projection:
    if projection is None:
        raise InputError(
            f"This fit was saved by an earlier madml, which did not keep what {question} needs. "
            "Fit again with madml.fit."
        )
    return projection
