"""Match the arguments of a fit with the columns of the data, before any value is read."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from madml._columns.table import require_columns
from madml._errors import InputError, require_between, require_choice
from madml._formula.expansion import Formula
from madml._reading.arrow import arrow_columns, from_arrow

RESULT_COLUMNS = ("estimate", "std_error", "lower", "upper", "band_lower", "band_upper")


class Beside(NamedTuple):
    """Controls and some more columns, whose names stay out of a formula since it is run as code."""

    controls: Any
    columns: list[Hashable]


@dataclass
class Request:
    """The arguments of `madml.fit` that concern the data, checked against the columns' names."""

    data: Any
    outcome: Hashable
    treatment: Hashable
    by: Any  # becomes a list
    controls: Any
    basis: Any = None
    treated: object = None
    weights: Hashable | None = None
    cluster: Hashable | None = None
    missing: str = "raise"
    scaling: str = "standard"
    target: str = "all"
    control: object = None
    propensity: Hashable | None = None
    instrument: Hashable | None = None

    def __post_init__(self) -> None:
        require_choice("target", self.target, ("all", "treated", "control", "overlap"))
        require_choice("missing", self.missing, ("raise", "drop", "keep"))
        require_choice("scaling", self.scaling, ("standard", "unit"))
        self.header, controls = _header_of(self.data), self.controls
        if not isinstance(controls, Iterable) or isinstance(controls, pd.DataFrame | np.matrix):
            raise InputError("controls must be a list of column names or a formula; [] for none.")
        _refuse_several_clusters(self.cluster, self.header)
        self._require_names()
        self.by = as_list(self.by)
        controls, beside = controls if isinstance(controls, Beside) else (controls, [])
        is_formula = isinstance(controls, str) and controls not in list(self.header.columns)
        self.formula = Formula(str(controls), self.header.columns) if is_formula else None
        self.listed = [*as_list(None if self.formula else controls), *beside]
        # The columns behind the controls, and those of them whose size matters.
        self.inputs = [*(self.formula.columns if self.formula else ()), *self.listed]
        self.amounts = [*(self.formula.amounts if self.formula else ()), *self.listed]
        self.constant_propensity = _as_chance(self.propensity, self.header)
        column = None if self.constant_propensity else self.propensity
        further = self.weights, self.cluster, column, self.instrument
        optional = [name for name in further if name is not None]
        used = [self.outcome, self.treatment, *self.by, *self.inputs, *optional]
        require_columns(self.header, used)
        self._require_distinct_roles()
        self.used = list(dict.fromkeys(used))
        self.covariates = list(dict.fromkeys([*self.by, *self.inputs]))
        # Gaps can stay in the outcome, and in the controls that have no other role.
        kept = dict.fromkeys([self.outcome, *self.inputs] if self.missing == "keep" else [])
        self.fillable = [name for name in kept if name not in (*self.by, *optional)]

    @classmethod
    def of(cls, **arguments: Any) -> "Request":
        """Take what concerns the data from the arguments of a fit."""
        return cls(**{x.name: arguments[x.name] for x in fields(cls) if x.name in arguments})

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The data, with every used name among its columns."""
        if not isinstance(self.data, pd.DataFrame):
            return from_arrow(self.data, self.used)
        levels = [name for name in self.used if name not in self.data.columns]
        return self.data.reset_index(levels) if levels else self.data

    def _require_names(self) -> None:
        """Explain a column's values given in place of its name, or a list in place of one name."""
        single = ("outcome", "treatment", "weights", "cluster", "propensity", "instrument")
        for role in (*single, "by", "controls"):
            given, columns = getattr(self, role), self.header.columns
            is_vector = len(getattr(given, "shape", ())) == 1
            if is_vector and role not in single:  # such as data.columns[2:]
                known = (isinstance(name, Hashable) and name in columns for name in given[:50])
                is_vector = len(given) > len(columns) and not any(known)
            if is_vector:
                name = getattr(given, "name", None) or "name"
                raise InputError(
                    f"{role}= takes a column's name, as in {role}={name!r}, not its values. If "
                    "they are not in the data yet, add them as a column."
                )
            if role in single and isinstance(given, list | set):
                raise InputError(f"{role}= takes one column's name, not {given!r:.60}.")

    def _require_distinct_roles(self) -> None:
        outcome, treatment, by = self.outcome, self.treatment, self.by
        if outcome == treatment:
            raise InputError(
                f"{outcome!r} is both outcome and treatment. Name two different columns."
            )
        for role, name in (("outcome", outcome), ("treatment", treatment)):
            for place, names in (("controls", self.inputs), ("by", by)):
                if name in names:
                    raise InputError(
                        f"The {role} {name!r} also appears in {place}, which would leak the answer "
                        f"into the models. Remove it, and everything built on it, from {place}."
                    )
        for name in by:
            if by.count(name) > 1:
                raise InputError(f"by names {name!r} twice. Name it once.")
            if name in RESULT_COLUMNS:
                raise InputError(
                    f"The by column {name!r} shares its name with a result. Rename it."
                )
        taken = outcome, treatment, *by, *self.inputs
        if self.instrument is not None and self.instrument in taken:
            raise InputError(
                f"The instrument {self.instrument!r} is also the outcome, the treatment, a control "
                "or a by column. Give it that one role."
            )


def as_list(names: Any) -> list[Hashable]:
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _header_of(data: Any) -> pd.DataFrame:
    """Return a table with no rows, and every name that a fit could use from the data."""
    if isinstance(data, pd.DataFrame):
        levels = [name for name in data.index.names if name is not None and name not in data]
        return pd.DataFrame(columns=[*data.columns, *levels]) if levels else data
    if (names := arrow_columns(data)) is not None:
        return pd.DataFrame(columns=names)
    remedy = (
        "Call its collect() first"
        if hasattr(data, "collect")
        else "For a file, use madml.read_table(path)"
    )
    raise InputError(
        f"data is a {type(data).__name__}, not a pandas DataFrame, a polars DataFrame or an Arrow "
        f"table. {remedy}."
    )


def _as_chance(propensity: object, data: pd.DataFrame) -> float | None:
    """Return `propensity` as a number, or None if it is absent or names a column."""
    if propensity is None or not isinstance(propensity, str | Real) or propensity in data.columns:
        return None
    try:
        number = float(propensity)  # a command line gives text
    except ValueError:
        return None
    require_between("propensity", number, 0, 1)
    return number


def _refuse_several_clusters(given: Any, header: pd.DataFrame) -> None:
    if given is None or (isinstance(given, Hashable) and given in header.columns):
        return
    names = re.split(r"[\s,+*:#]+", given.strip()) if isinstance(given, str) else as_list(given)
    if len(names) > 1 and all(isinstance(n, Hashable) and n in header.columns for n in names):
        raise InputError(
            f"cluster= takes one column's name, not {given!r:.60}: there is no two-way clustering. "
            "Joining the columns is not two-way clustering either, since it makes the clusters "
            "smaller and the bands too narrow. If one column is nested in the other, cluster on "
            "the coarser. If they cross, as firms and years do, cluster on the one by which "
            "treatment was assigned and add the other to the controls as dummies; or cluster on "
            "each in turn, and treat the wider band as the least that is needed."
        )
