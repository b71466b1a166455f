"""Decide what the default method adjusts for: "Search" and "Shrink" in docs/method.md.

A confounder needs to stand out in only one of two searches, of the outcome and of the treatment.
The controls that are too faint for either search are then shrunk, if together they matter.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from madml._default.features import Feature, Variables
from madml._default.search import MAX_FEATURES, Problem, Search
from madml._default.shrinkage import Shrunk, shrink
from madml._errors import ARMS, Message, listing
from madml._first_stage.lassos import Nuisances
from madml._first_stage.models import Report
from madml._sample.arms import OTHER
from madml._sample.sample import Sample

MOST_ROWS = 40_000  # a larger table is searched on this many rows, spread evenly through it
FEW_CONTROLS = 40  # the most that are all kept as they are; time grows as their number squared
BOTH = -1


@dataclass(frozen=True)
class Learned:
    """A new control, in the outcome model of one arm, or with one slope in `BOTH`."""

    values: np.ndarray  # (n,)
    arm: int = BOTH


@dataclass(frozen=True)
class Selection:
    """`strong` and `weak` are positions in `sample.controls.names`."""

    strong: np.ndarray  # the by variables, and the controls that a search found as lines
    weak: np.ndarray  # the other controls, if they are so few that all are kept
    learned: tuple[Learned, ...] = ()
    tuned_factors: int = 0  # the factors that were shaped to fit the outcome
    messages: tuple[Message, ...] = ()
    shrunk: Shrunk | None = None  # the other controls, if they are many and matter together
    about_shrunk: tuple[Message, ...] = ()  # which only the default method says
    listed: Callable[[], "Selection"] | None = None  # what the search had before it learned any
    lassos: Nuisances | None = None  # the paper's, which add to `strong` if a penalty was given
    # The propensity that was fitted on these controls, which a change of basis leaves as it is.
    weighed: list[Any] = field(default_factory=list, init=False, compare=False)


def select_controls(sample: Sample, shapes: bool, sweep: bool, report: Report) -> Selection:
    """Search for lines and, with `shapes`, for steps, bends and products too."""
    if len(sample.controls.names) == 0:
        return Selection(np.arange(0), np.arange(0))
    rows, marked = searched_rows(sample), arms_by_size(sample)[0]
    variables = Variables(sample.controls.matrix[1:, rows], sample.arms.code[rows] == marked)
    searches, straight = {}, []
    hints: tuple[Feature, ...] = ()
    for role, problem in _problems(sample, rows, marked).items():
        searches[role] = search = Search(variables, replace(problem, hints=hints))
        straight.append(search.grow(shapes, partial(report, f"Learning the {role}")))
        hints += tuple(variables.of_controls(feature) for feature in search.shaped_features)
    gather = partial(_gather, sample, rows, sweep)
    found = gather(list(searches.values()))
    said = [_describe_search(role, search, sample) for role, search in searches.items() if shapes]
    if shapes and variables.marker > MAX_FEATURES and not variables.pairs_are_affordable:
        text = f"There were too many controls to try every pair. Only the {MAX_FEATURES} that stood"
        said.append(Message("learned", f"{text} out most alone were searched for products."))
    listed = partial(gather, straight) if found.learned else None
    return replace(found, messages=tuple(said), listed=listed)


def _gather(sample: Sample, rows: np.ndarray, sweep: bool, searches: list[Search]) -> Selection:
    """Take what the searches found, the outcome's first, and keep or shrink the other controls."""
    strong, variables = np.flatnonzero(sample.controls.is_by), searches[0].variables
    controls = sample.controls.matrix[1:]
    sides = dict(zip(("above", "below"), arms_by_size(sample)))
    learned: dict[Feature, Learned] = {}
    for search in searches:
        for feature in search.features:
            factors = variables.of_controls(feature)
            if variables.is_linear(feature):
                strong = np.union1d(strong, np.array([f.variable for f in factors], dtype=int))
            else:
                arm = BOTH if factors == feature else sides[feature[-1].shape]
                values = variables.column(factors, controls)
                learned[feature] = Learned(values.astype(np.float32), arm)
    smaller_arm = min(int((sample.arms.code[rows] == arm).sum()) for arm in sample.arms.modelled)
    others = np.setdiff1d(np.arange(variables.marker), strong)
    # Under a wrong outcome model, d needless controls add a bias of order d / sqrt(rows) standard
    # errors. Below that size there is no reason to shrink any.
    few = variables.marker <= min(np.sqrt(smaller_arm), FEW_CONTROLS)
    found = Selection(strong, others if sweep and few else others[:0], tuple(learned.values()))
    if sweep and not few:
        columns = (*(controls[index] for index in strong), *(x.values for x in learned.values()))
        held = np.vstack([sample.by.terms.whole(rows), *(column[rows] for column in columns)])
        shrunk, about = shrink(controls, others, held, searches)
        found = replace(found, shrunk=shrunk, about_shrunk=about)
    tuned = sum(len(variables.of_controls(feature)) for feature in searches[0].shaped_features)
    return replace(found, tuned_factors=tuned)


def arms_by_size(sample: Sample) -> list[int]:
    """Order the two arms by their data, so that swapping their labels changes nothing learned."""
    outcomes = [sample.outcome.values[sample.arms.rows_of(arm)] for arm in (0, 1)]
    return sorted((0, 1), key=lambda arm: (len(outcomes[arm]), outcomes[arm].sum()))


def arms_with_a_chance_to_learn(sample: Sample) -> list[int]:
    """With two arms, the log odds of one are minus those of the other, so one model serves both."""
    known = sample.arms.known_propensity is not None
    return [] if known else arms_by_size(sample)[: int(sample.arms.code.max())]


def searched_rows(sample: Sample, among: Any = True) -> np.ndarray:
    """Return the rows in an order that their contents decide, without any copies."""
    rows = np.flatnonzero(among & (sample.rows.original == np.arange(len(sample.arms.code))))
    rows = rows[np.argsort(sample.rows.identity[rows])]
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_ROWS)).round().astype(int)]


def _problems(sample: Sample, rows: np.ndarray, marked: int) -> dict[str, Problem]:
    arm, weight = sample.arms.code[rows], sample.rows.weight[rows] / sample.rows.weight[rows].mean()
    unit = np.unique(sample.rows.unit[rows], return_inverse=True)[1]
    # The outcome model will hold each arm's basis terms anyway.
    terms = sample.by.terms.whole(rows)
    terms /= sample.by.terms.reduce(sample.by.terms.values, np.maximum)[:, None]
    fixed = np.vstack([terms * (arm == side) for side in (marked, 1 - marked)])
    values = sample.outcome.values[rows]
    outcome = Problem(values, weight * (arm < OTHER), unit, False, fixed, by_arm=True)
    problems, wanted = {"outcome": outcome}, arms_with_a_chance_to_learn(sample)
    assigned = "treatment" if sample.labels.instrument is None else "instrument"
    for side in wanted:
        role = assigned if len(wanted) == 1 else f"chance of the {ARMS[side]} arm"
        problems[role] = Problem(1.0 * (arm == side), weight, unit, True, np.ones((1, len(rows))))
    return problems


def _describe_search(role: str, search: Search, sample: Sample) -> Message:
    """Name the controls that act along a curve, and those that act together; strongest first."""
    alone, together = Counter[str](), Counter[str]()
    for feature, strength in zip(search.features, search.strengths()):
        if not search.variables.is_linear(feature):
            factors = search.variables.of_controls(feature)
            names = sorted({repr(sample.controls.sources[factor.variable]) for factor in factors})
            (alone if len(names) == 1 else together)[" with ".join(names)] += int(strength)
    if not alone and not together:
        return Message("learned", f"For the {role}, straight lines in the controls were enough.")
    text = f"For the {role}, madml learned what straight lines in the controls would miss."
    if alone:
        names = [name for name, _ in alone.most_common()]
        text += f" It allows for a curve or a jump in {listing(names, 5)}."
    if together:
        names = [name for name, _ in together.most_common()]
        text += f" It lets one control's role depend on another's: {listing(names, 3)}."
    return Message("learned", text)
