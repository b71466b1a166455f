"""The compliers' effect, with Fieller's limits: "An instrument" in docs/questions.md.

It is a / b, where a is the instrument's effect on the outcome and b its effect on the treatment.
A value t lies within the limits if |a - t b| <= c se(a - t b). Nothing there is divided by b, so
the limits hold however weak the instrument is. They are infinite where b may be zero.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from madml._errors import Message, assumption, note, overlap_warning
from madml._inference.curves import Curve, process_of
from madml._inference.record import Record
from madml._inference.region import show_point
from madml._second_stage.bands import Process, pointwise_critical
from madml._second_stage.projection import Projection

LEVELS_TRIED = 801  # constant effects, among which the test looks for one that fits


class Quotient:
    """The ratio of two projections of a record, at the points whose basis terms are `terms`."""

    def __init__(
        self, record: Record, top: Projection, bottom: Projection, terms: np.ndarray
    ) -> None:
        self.record, self.terms = record, terms
        # With the outcome's units divided out, the two parts are of like size.
        self.unit = float(np.linalg.norm(top.influence)) or 1.0
        top = Projection(top.coef / self.unit, top.influence / self.unit)
        # The two fits share their clusters. The columns that widen either one are its own.
        units = record.facts.units
        shared = np.vstack([top.influence[:, :units], bottom.influence[:, :units]])
        own = linalg.block_diag(top.influence[:, units:], bottom.influence[:, units:])
        self.both = Projection(np.concatenate([top.coef, bottom.coef]), np.hstack([shared, own]))
        self.a, self.b = self.both.coef.reshape(2, -1) @ terms.T
        covariance = (self.both.influence @ self.both.influence.T).reshape(2, len(terms.T), 2, -1)
        (self.aa, self.ab), (_, self.bb) = (
            [((terms @ covariance[i, :, j]) * terms).sum(1) for j in (0, 1)] for i in (0, 1)
        )
        self.b[np.abs(self.b) < 1e-30] = 1e-30  # so that the estimate is huge, and not undefined
        self.ratio = self.a / self.b
        self.at_estimate = self.difference(self.ratio)

    def difference(self, t: np.ndarray | float) -> Process:
        """Return the process a - t b, for one t or for one at each point."""
        gradient = np.hstack([self.terms, -np.reshape(t, (-1, 1)) * self.terms])
        return process_of(self.record, self.both, gradient)

    def pointwise(self, level: float) -> dict[str, np.ndarray]:
        lower, upper = self.limits(pointwise_critical(level))
        std_error = self.unit * self.at_estimate.std_error / np.abs(self.b)  # the delta method's
        estimate = self.unit * self.ratio
        return {"estimate": estimate, "std_error": std_error, "lower": lower, "upper": upper}

    def limits(self, critical: float) -> tuple[np.ndarray, np.ndarray]:
        """Solve the quadratic in t. If its solutions are two rays, give the whole line."""
        process = self.at_estimate
        squared = (np.ptp(process.interval(critical), axis=0) / 2 / process.std_error) ** 2
        # Measured from the estimate, t solves: leading t^2 + 2 tilt t <= c^2 se^2.
        leading = self.b**2 - squared * self.bb
        tilt = squared * (self.ab - self.ratio * self.bb)
        bounded = leading > 0
        leading = np.where(bounded, leading, 1)
        reach = np.sqrt(tilt**2 + leading * squared * process.std_error**2)
        lower, upper = (
            self.unit
            * np.where(bounded, self.ratio + (side * reach - tilt) / leading, side * np.inf)
            for side in (-1, 1)
        )
        return lower, upper

    def closest_constant(self) -> float:
        """Return the t for which the largest t-ratio of a - t b is least."""
        error = np.median(self.at_estimate.std_error / np.abs(self.b))
        angles = np.linspace(-np.pi / 2, np.pi / 2, LEVELS_TRIED + 2)[1:-1]

        def largest(t: float) -> float:
            variance = (self.aa - 2 * t * self.ab + t**2 * self.bb).clip(min=1e-100)
            return float(((self.a - t * self.b) ** 2 / variance).max())

        return min(np.median(self.ratio) + error * np.tan(angles), key=largest)


class CompliersCurve(Curve):
    """With `flat`, its test is of a constant effect, and otherwise of none."""

    def __init__(self, record: Record, over: Any, flat: bool) -> None:
        super().__init__(record, over, centred=flat)  # which refuses a basis that cannot vary
        self._over_region = self._quotient(self._grid)

    def table(self, points: np.ndarray, level: float) -> pd.DataFrame:
        quotient = self._quotient(points)
        columns = quotient.pointwise(level)
        critical = self._over_region.at_estimate.uniform_critical(level)
        columns["band_lower"], columns["band_upper"] = quotient.limits(critical)
        return self.region.table(points, columns)

    def test(self) -> tuple[float, float]:
        """A constant effect is rejected only if every constant is, so b may be near zero."""
        quotient = self._over_region
        return quotient.difference(quotient.closest_constant() if self.centred else 0).test()

    def _quotient(self, points: np.ndarray) -> Quotient:
        record = self.record
        assert record.take_up is not None
        return Quotient(record, record.effect, record.take_up, record.basis.evaluate(points))


def about_instrument(record: Record) -> Iterator[Message]:
    """Say what an instrument must satisfy, and warn where the take-up may be zero or negative."""
    facts = record.facts
    if facts.instrument is None:
        return
    instrument, treatment = repr(facts.instrument), repr(facts.treatment)
    offered = f"{facts.instrument} = {facts.instrument_arms[1]}"
    yield assumption(
        f"The instrument {instrument} must be as good as random given the controls, must reach the "
        f"outcome only through {treatment}, and must move nobody against the others' direction."
    )
    yield note(f"In diagnostics and warnings, the treated arm means the rows with {offered}.")
    curve = Curve(record, projection=record.take_up)
    table = curve.table(curve.region.support_grid(), 0.95)
    negative = table["band_upper"] < 0
    if (unsure := (table["band_lower"] <= 0) & ~negative).any():
        yield overlap_warning(
            f"The effect of {instrument} on {treatment} may be zero or negative"
            f"{_where(curve, table, unsure)}. The data say little about the compliers there, and "
            "the limits may be infinite. Look at take_up(), and use fewer knots or groups."
        )
    if negative.any():
        meaning = (
            "If it is coded so, swap its values: the compliers' effect will not change."
            if not (table["band_lower"] > 0).any()
            else "It raises it elsewhere, so the average does not describe any group of people."
        )
        text = f"{offered} lowers the take-up of {treatment}{_where(curve, table, negative)}."
        yield overlap_warning(f"{text} {meaning}")


def _where(curve: Curve, table: pd.DataFrame, found: pd.Series) -> str:
    if found.all():
        return " everywhere" if curve.region.axes else ""
    point = table.astype(object).loc[table["estimate"][found].idxmin()]
    return f" in part of the data, such as at {show_point(point, curve.region.names)}"
