"""From a DataFrame to the arrays that the estimator works on."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from madml._errors import InputError, require_choice
from madml._messages import Message, at_level
from madml._sample import arms
from madml._sample.basis import Basis
from madml._sample.basis_choices import BasisChoice
from madml._sample.by_variables import (
    Array,
    choose_basis,
    effective_size,
    read_by,
    typical_values,
)
from madml._sample.columns import Table
from madml._sample.controls import Controls, build_controls
from madml._sample.fingerprints import number_by_content, row_fingerprints
from madml._sample.formula import Expansion
from madml._sample.gaps import with_indicators
from madml._sample.input_checks import check_inputs
from madml._sample.instrument import read_take_up
from madml._sample.overlap import OverlapCheck
from madml._sample.roles import Roles, read_roles
from madml._sample.row_checks import check_repeats
from madml._sample.settling import settle_rows


@dataclass(frozen=True)
class Labels:
    """The user's names for things."""

    outcome: str
    treatment: str
    weights: str | None
    cluster: str | None
    arms: list[str]  # control, treated
    slices: list[list[Any]]  # typical values of each by variable
    instrument: str | None
    instrument_arms: list[str]  # its two values, which then make the sample's arms


@dataclass(frozen=True)
class Sample:
    """Rows are sorted by arm (control, treated, then any other), then by the `by` variables.

    The rows that one arm has under one B-spline are then a single slice, which costs no copy.
    """

    controls: Controls
    basis: Basis
    basis_given: bool  # whether the user chose it
    terms: np.ndarray  # (k, n)
    outcome: np.ndarray  # (n,) standardised
    outcome_mean: float
    outcome_scale: float
    treated: np.ndarray  # (n,) bool
    weight: np.ndarray  # (n,) sums to one, so E_n[x] is weight @ x
    sampling_weight: np.ndarray  # (n,) the same, unless the overlap target has changed `weight`
    unit: np.ndarray  # (n,) each row's cluster, numbered in an order that its contents decide
    units: int
    identity: np.ndarray  # (n,) the rows, numbered likewise; a row's copies share its number
    points: np.ndarray  # (n, by variables) as the basis takes them
    labels: Labels
    arm: np.ndarray  # (n,) 0 for control, 1 for treated, 2 for any other or for no outcome
    target: str
    known_propensity: np.ndarray | None  # (n,) of the treated arm, among the two compared
    propensity_label: str | None
    formula_pieces: tuple[str, ...]  # empty if the controls were listed
    lowest_outcome: float  # in the outcome's own units
    messages: tuple[Message, ...]
    positions: np.ndarray  # (n,) of the rows in the user's data
    has_outcome: np.ndarray  # (n,) bool. Elsewhere `outcome` holds a filler, which no model fits.
    took: np.ndarray | None  # (n,) the treatment, if an instrument makes the arms
    dropped_rows: int  # for their gaps

    @property
    def modelled_arms(self) -> tuple[int, ...]:
        return arms.modelled_arms(self.target)

    @property
    def clustered(self) -> bool:
        return self.units < len(self.unit)

    @cached_property
    def original(self) -> np.ndarray:
        """Each row's own position, or that of the one row which stands for all its copies."""
        order = np.lexsort((self.unit, self.sampling_weight, self.identity))
        return order[np.unique(self.identity[order], return_index=True)[1]][self.identity]

    @cached_property
    def distinct_rows(self) -> int:
        return int(self.identity.max()) + 1

    def effective_rows(self, weights: Array) -> Array:
        """Return how many equal rows some weights are worth, with a row's copies counted once."""
        return effective_size(weights) * (self.distinct_rows / len(self.identity))

    def rows_of(self, arm: int) -> slice:
        first, last = np.searchsorted(self.arm, (arm, arm + 1)).tolist()
        return slice(first, last)

    def with_basis(self, basis: Basis) -> "Sample":
        """Return the same rows under another basis in the same `by` variables.

        Only the terms are computed afresh. The caller sees to it that both arms can carry them.
        """
        # A term that touches zero can dip below it by rounding error.
        terms = np.ascontiguousarray(basis.evaluate(self.points).T).clip(min=0)
        return replace(self, basis=basis, terms=terms)

    def responses(self) -> list["Sample"]:
        """Return the sample and, with an instrument, its twin whose outcome is the treatment.

        The twin keeps the clusters' numbers, so the influences of the two fits line up.
        """
        if self.took is None:
            return [self]
        values, mean, scale = _standardise_outcome(
            self.took, self.labels.treatment, self.sampling_weight
        )
        twin = replace(self, outcome=values, outcome_mean=mean, outcome_scale=scale)
        return [self, replace(twin, lowest_outcome=0.0, took=None)]

    def with_messages(self, *messages: Message) -> "Sample":
        return replace(self, messages=(*self.messages, *messages))


def prepare_sample(
    data: Any,
    *,
    outcome: Hashable,
    treatment: Hashable,
    by: Hashable | Sequence[Hashable] | None,
    controls: Sequence[Hashable] | str,
    basis: BasisChoice | Sequence[BasisChoice] | None = None,
    treated: object = None,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    missing: str = "raise",
    scaling: str = "standard",
    target: str = "all",
    control: object = None,
    propensity: Hashable | None = None,
    instrument: Hashable | None = None,
) -> Sample:
    """Check the arguments of `madml.fit` that concern the data, and build the arrays."""
    require_choice("target", target, arms.TARGETS)
    require_choice("missing", missing, ("raise", "drop", "keep"))
    require_choice("scaling", scaling, ("standard", "unit"))
    single = {"outcome": outcome, "treatment": treatment, "weights": weights, "cluster": cluster}
    roles = read_roles(data, single, by, controls, propensity, instrument)
    by_names, listed, formula = roles.by, roles.listed, roles.formula
    known = propensity is not None
    rows = settle_rows(roles, single, instrument, (treated, control), missing, target, known)
    table, arm, took, treatment_labels = rows.table, rows.arm, None, rows.arm_labels
    if instrument is not None:
        took, treatment_labels = read_take_up(table, treatment, treated, control)

    points, variables = read_by(table, by_names)
    order = np.lexsort((*points.T[::-1], arm))
    arm = arm[order]
    weight = np.ones(len(order)) if weights is None else table.numbers(weights, "weights")[order]
    weight /= weight.max()
    weight /= weight.sum()
    unit = _number_units(table, cluster, order, arm)
    outcomes = table.numbers(outcome, "outcome")[order]
    standardised, mean, scale = _standardise_outcome(outcomes, outcome, weight)
    fitted_basis, terms, notes = choose_basis(points[order], variables, basis, arm)
    chance, chance_label, said = _known_chances(table, roles, propensity, order, arm, unit)
    overlap = OverlapCheck(arm, weight, terms, standardised, target, chance is not None)
    expansion = formula.expand(table) if formula else Expansion([], [], np.empty((0, len(arm))), [])
    made = with_indicators(expansion, rows.control_gaps)
    built, remarks = build_controls(table, by_names, listed, made, order, overlap, scaling)
    messages = [*table.messages, *said, *made.messages, *check_inputs(table, roles, **single)]
    fingerprint = row_fingerprints(built.matrix, standardised)
    totals = (np.bincount(unit, values) for values in (fingerprint, arm, weight))
    copies = bool(check_repeats(table, outcome, roles.covariates, treatment, None))
    return Sample(
        controls=built,
        basis=fitted_basis,
        basis_given=basis is not None,
        terms=terms,
        outcome=standardised,
        outcome_mean=mean,
        outcome_scale=scale,
        treated=arm == 1,
        weight=weight,
        sampling_weight=weight,
        unit=number_by_content(*totals, distinct=True)[unit],
        identity=number_by_content(
            fingerprint, arm, *([] if copies else [weight]), distinct=not copies
        ),
        units=int(unit.max()) + 1,
        points=points[order],
        labels=Labels(
            outcome=str(outcome),
            treatment=str(treatment),
            weights=None if weights is None else str(weights),
            cluster=None if cluster is None else str(cluster),
            arms=treatment_labels,
            slices=typical_values(fitted_basis, points),
            instrument=None if instrument is None else str(instrument),
            instrument_arms=[] if instrument is None else rows.arm_labels,
        ),
        arm=arm,
        target=target,
        known_propensity=chance,
        propensity_label=chance_label,
        formula_pieces=tuple(dict.fromkeys(expansion.pieces)),
        lowest_outcome=float(outcomes.min()),
        messages=(*messages, *at_level("note", notes), *remarks),
        positions=table.rows[order],
        has_outcome=rows.has_outcome[order],
        took=None if took is None else 1.0 * took[order],
        dropped_rows=rows.dropped,
    )


def _known_chances(
    table: Table,
    roles: Roles,
    propensity: Hashable | None,
    order: np.ndarray,
    arm: np.ndarray,
    unit: np.ndarray,
) -> tuple[np.ndarray | None, str | None, list[Message]]:
    """Return the known propensity if there is one, its name, and any doubt about it."""
    if propensity is None:
        return None, None, []
    if roles.chance is None:
        chance, label = arms.read_propensity(table, propensity)[order], str(propensity)
    else:
        chance, label = np.full(len(order), roles.chance), f"{roles.chance:.6g}"
    return chance, label, arms.check_propensity(chance, arm == 1, unit, label)


def _number_units(
    table: Table, cluster: Hashable | None, order: np.ndarray, arm: np.ndarray
) -> np.ndarray:
    if cluster is None:
        return order
    unit = table.factorize(cluster, "cluster")[0][order]
    for code, name in enumerate(arms.ARMS):
        count = len(np.unique(unit[arm == code]))
        if count < 3:
            raise InputError(
                f"The {name} arm spans {count} clusters of {cluster!r}, too few for a variance. "
                "Cluster on a finer column; bands need about 30 clusters or more."
            )
    return unit


def _standardise_outcome(
    values: np.ndarray, name: Hashable, weight: np.ndarray
) -> tuple[np.ndarray, float, float]:
    spread = float(np.ptp(values))
    if spread == 0:
        raise InputError(f"The outcome {name!r} is {values[0]:g} in every row. Check the column.")
    mean = float((weight * values).sum())
    centred = (values - mean) / spread  # the range first, so that squares cannot overflow
    deviation = float(np.sqrt((weight * centred**2).sum()))
    return centred / deviation, mean, spread * deviation
