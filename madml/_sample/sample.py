"""From a DataFrame to the arrays that the estimator works on."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from madml._basis.basis import Basis
from madml._basis.by_variables import Array, choose_basis, effective_size, read_by, typical_values
from madml._basis.terms import Terms
from madml._columns.table import Table
from madml._errors import ARMS, InputError, Message, note
from madml._reading import VARIABLE_LABELS
from madml._sample.arms import Assignment, read_arms, read_propensity
from madml._sample.controls import Controls, raw_controls, tidy_controls
from madml._sample.fingerprints import count_copies, number_by_content, row_fingerprints
from madml._sample.overlap import check_overlap
from madml._sample.request import Request
from madml._sample.rows import Rows


@dataclass(frozen=True)
class Labels:
    """The user's names for things. A saved fit holds them, and older ones lack the last five."""

    outcome: str
    treatment: str
    weights: str | None
    cluster: str | None
    arms: list[str]  # control, treated
    slices: list[list[Any]]  # typical values of each by variable
    instrument: str | None = None
    instrument_arms: list[str] = field(default_factory=list)  # its values, which make the arms
    propensity: str | None = None  # the column or number that gave known propensity scores
    formula_pieces: list[str] = field(default_factory=list)  # empty if the controls were listed
    # What a Stata or SPSS file calls the outcome and the by variables, by name.
    variable_labels: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Series:
    """The `by` variables, and the basis in them."""

    points: np.ndarray  # (n, by variables) as the basis takes them
    basis: Basis
    terms: Terms
    given: bool  # whether the user chose the basis


@dataclass(frozen=True)
class Response:
    """The outcome, standardised, and what restores its own units."""

    values: np.ndarray  # (n,)
    seen: np.ndarray  # (n,) bool. Elsewhere `values` holds a filler, which no model fits.
    mean: float
    scale: float
    lowest: float  # in the outcome's own units
    raw: np.ndarray  # (n,) likewise, with no rounding error to spoil a count or a class


@dataclass(frozen=True)
class Sampling:
    """How the rows were sampled: their weights, their clusters and their copies."""

    weight: np.ndarray  # (n,) sums to one, so E_n[x] is weight @ x
    sampling_weight: np.ndarray  # (n,) the same, unless the overlap target has changed `weight`
    unit: np.ndarray  # (n,) each row's cluster, numbered in an order that its contents decide
    units: int
    identity: np.ndarray  # (n,) the rows, numbered likewise; a row's copies share its number
    positions: np.ndarray  # (n,) of the rows in the user's data
    dropped: int  # rows, for their missing values
    unclustered_copies: int  # rows that copy one of another cluster, if chance cannot explain them
    gaps: dict[str, np.ndarray]  # for each control that was filled in, the rows where it was

    @property
    def clustered(self) -> bool:
        return self.units < len(self.unit)

    @cached_property
    def original(self) -> np.ndarray:
        """Each row's own position, or that of the one row which stands for all its copies."""
        order = np.lexsort((self.unit, self.sampling_weight, self.identity))
        return order[np.unique(self.identity[order], return_index=True)[1]][self.identity]

    @cached_property
    def distinct(self) -> int:
        return int(self.identity.max()) + 1

    def effective(self, weights: Array) -> Array:
        """Return how many equal rows some weights are worth, with a row's copies counted once."""
        return effective_size(weights) * (self.distinct / len(self.identity))


@dataclass(frozen=True)
class Sample:
    """Rows are sorted by arm (control, treated, then any other), then by the `by` variables.

    The rows that one arm has under one B-spline are then a single slice, which costs no copy.
    """

    outcome: Response
    arms: Assignment
    by: Series
    controls: Controls
    rows: Sampling
    labels: Labels
    messages: tuple[Message, ...]

    @cached_property
    def target_weight(self) -> np.ndarray:
        """Each row's sampling weight if it is in the target population, and otherwise zero."""
        return self.rows.weight * self.arms.in_target(self.arms.code)

    @cached_property
    def gram(self) -> np.ndarray:
        """Q = E_n[p p'] over the target population, as (k, k)."""
        return self.by.terms.gram(self.target_weight)

    @cached_property
    def target_sums(self) -> np.ndarray:
        """The sum of each term times each row of the controls' matrix, over the target."""
        return (self.by.terms * self.target_weight).moments(self.controls.matrix)

    def with_basis(self, basis: Basis) -> "Sample":
        """Return the same rows under another basis in the same `by` variables.

        Only the terms are computed afresh. The caller sees to it that both arms can carry them.
        """
        terms = Terms.evaluate(basis, self.by.points)
        return replace(self, by=replace(self.by, basis=basis, terms=terms))

    def responses(self) -> list["Sample"]:
        """Return the sample and, with an instrument, its twin whose outcome is the treatment.

        The twin keeps the clusters' numbers, so the influences of the two fits line up.
        """
        if (took := self.arms.took) is None:
            return [self]
        weight = self.rows.sampling_weight
        outcome = _standardised(took, self.outcome.seen, self.labels.treatment, weight)
        return [self, replace(self, outcome=outcome, arms=replace(self.arms, took=None))]


def build_sample(request: Request, rows: Rows) -> Sample:
    table, weights = rows.table, request.weights
    points, coarsest = read_by(table, request.by)
    order = np.lexsort((*points.T[::-1], rows.arm))
    arm, points = rows.arm[order], points[order]
    weight = np.ones(len(order)) if weights is None else table.numbers(weights, "weights")[order]
    weight /= weight.max()
    weight /= weight.sum()
    unit = _number_units(table, request.cluster, rows.arm)
    outcomes = table.numbers(request.outcome, "outcome")[order]
    response = _standardised(outcomes, rows.has_outcome[order], request.outcome, weight)
    basis, terms, notes = choose_basis(points, coarsest, request.basis, arm)

    chance, chance_label = None, _text(request.propensity)
    if constant := request.constant_propensity:
        chance, chance_label = np.full(len(order), constant), f"{constant:.6g}"
    elif request.propensity is not None:
        chance = read_propensity(table, request.propensity)[order]
    took, arm_labels = None, rows.arm_labels
    if request.instrument is not None:
        taken, arm_labels = read_arms(table, request.treatment, request.treated, request.control)
        took = 1.0 * taken[order]

    arms, raw = Assignment(arm, request.target, chance, took), raw_controls(request, rows, order)
    said = [*map(note, notes), *check_overlap(raw, arms, weight, terms, response.values)]
    controls, dropped = tidy_controls(raw, order, weight, response.values)
    copies, unclustered = count_copies(table, request, unit)
    fingerprint = as_scaled = row_fingerprints(controls.matrix, response.values)
    if controls.scaling != "standard":  # the lassos' folds follow the rows as they see them
        as_scaled = row_fingerprints(controls.scaled, response.values)
    totals = (np.bincount(unit[order], values) for values in (as_scaled, arm, weight))
    ties = [arm] if copies else [arm, weight]
    titles = found if isinstance(found := request.frame.attrs.get(VARIABLE_LABELS), dict) else {}
    named = map(str, (request.outcome, *request.by))
    return Sample(
        outcome=response,
        arms=arms,
        by=Series(points, basis, terms, given=request.basis is not None),
        controls=controls,
        rows=Sampling(
            weight=weight,
            sampling_weight=weight,
            unit=number_by_content(*totals, distinct=True)[unit[order]],
            units=int(unit.max()) + 1,
            identity=number_by_content(fingerprint, *ties, distinct=not copies),
            positions=table.rows[order],
            dropped=int(rows.dropped.sum()),
            unclustered_copies=unclustered,
            gaps={str(name): gap[order] for name, gap in rows.gaps.items()},
        ),
        labels=Labels(
            outcome=str(request.outcome),
            treatment=str(request.treatment),
            weights=_text(weights),
            cluster=_text(request.cluster),
            arms=arm_labels,
            slices=typical_values(basis, points),
            instrument=_text(request.instrument),
            instrument_arms=[] if took is None else rows.arm_labels,
            propensity=chance_label,
            formula_pieces=list(dict.fromkeys(rows.expansion.pieces)),
            variable_labels={name: str(titles[name]) for name in named if titles.get(name)},
        ),
        messages=(*said, *dropped),
    )


def _text(name: Hashable | None) -> str | None:
    return None if name is None else str(name)


def _number_units(table: Table, cluster: Hashable | None, arm: np.ndarray) -> np.ndarray:
    if cluster is None:
        return np.arange(len(arm))
    unit = table.factorize(cluster, "cluster")[0]
    for code, name in enumerate(ARMS):
        count = len(np.unique(unit[arm == code]))
        if count < 3:
            raise InputError(
                f"The {name} arm spans {count} clusters of {cluster!r}, too few for a variance. "
                "Cluster on a finer column; bands need about 30 clusters or more."
            )
    return unit


def _standardised(
    values: np.ndarray, seen: np.ndarray, name: Hashable, weight: np.ndarray
) -> Response:
    spread = float(np.ptp(values))
    if spread == 0:
        raise InputError(f"The outcome {name!r} is {values[0]:g} in every row. Check the column.")
    mean = float((weight * values).sum())
    centred = (values - mean) / spread  # the range first, so that squares cannot overflow
    deviation = float(np.sqrt((weight * centred**2).sum()))
    return Response(centred / deviation, seen, mean, spread * deviation, values.min(), values)
