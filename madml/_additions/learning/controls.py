"""Add what was learned to a sample's controls, and say what it was."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from madml._additions.learning.own_learners import cross_fit
from madml._additions.learning.predictions import FOLDS, Predictor, confounding_terms, learn
from madml._additions.learning.search import Problem
from madml._additions.learning.terms import Term, Variables
from madml._additions.refit import LearnedRoles
from madml._errors import listing
from madml._first_stage.cross_validation import assign_folds
from madml._first_stage.models import Report
from madml._sample.arms import ARMS, OTHER
from madml._sample.sample import Sample

FEWEST_ROWS = 100  # below this, five folds cannot tell a gain from luck
MOST_ROWS = 40_000  # a larger table is learned from a random sample of its rows
MOST_TERM_CELLS = 2 * 10**7  # rows x terms that join the controls; the predictions hold them all
WORDS = {"square": "the square of ", "rank": "the rank of ", "line": ""}
WORDS |= {"above": "a step in ", "below": "a step in ", "rise": "a bend in ", "fall": "a bend in "}


@dataclass
class Learned:
    """Columns by name, on every row of the sample, and sentences on where they came from."""

    terms: dict[str, np.ndarray] = field(default_factory=dict)
    predictions: dict[str, np.ndarray] = field(default_factory=dict)
    account: list[str] = field(default_factory=list)


def learn_controls(sample: Sample, learner: Any, seed: int, report: Report) -> Learned:
    """`learner` is "auto", or a regressor and a classifier."""
    if len(sample.controls.names) == 0:
        return Learned()
    if learner == "auto" and len(sample.arm) < FEWEST_ROWS:
        return Learned(account=[f"Nothing was learned, as there are under {FEWEST_ROWS} rows."])
    fold = assign_folds(sample, FOLDS, seed)
    # With two arms, the log odds of one are minus those of the other.
    arms = sorted((0, 1), key=lambda arm: _rank_of(sample, arm))
    chances = [] if sample.known_propensity is not None else arms[: int(sample.arm.max())]
    # One OpenMP thread is as fast on small trees, and PyTorch's and scikit-learn's own OpenMP
    # libraries are reported to crash macOS when both start threads.
    with threadpool_limits(1, user_api="openmp"):
        if learner == "auto":
            return _automatic(sample, arms[0], chances, fold, seed, report)
        learned = Learned()
        for logistic, model, role in zip((False, True), learner, ("outcome", "treatment")):
            step = partial(report, f"Learning the {role}")
            for arm in chances if logistic else sample.modelled_arms:
                values = cross_fit(model, sample, arm, logistic, fold, seed, step)
                learned.predictions[_prediction_name(arm, logistic)] = values
            if chances or not logistic:
                learned.account.append(f"{type(model).__name__} predicted the {role} out of fold.")
        return learned


def with_learned(sample: Sample, learned: Learned) -> tuple[Sample, LearnedRoles]:
    """Append the columns, standardised. Also returns how the refit should treat each."""
    design = sample.controls
    columns = learned.terms | learned.predictions
    names = tuple(name for name, values in columns.items() if np.ptp(values) > 1e-9)
    matrix = np.vstack([design.matrix, *(columns[name] for name in names)])
    for row in matrix[len(design.matrix) :]:
        row -= row @ sample.weight
        row /= np.sqrt(row**2 @ sample.weight)
    # `as_given` is left alone, so tables of the user's controls go on showing only those.
    design = replace(
        design,
        matrix=matrix,
        names=design.names + names,
        sources=design.sources + names,
        signs=np.r_[design.signs, np.ones(len(names))],
        spread=np.r_[design.spread, np.ones(len(names))],
        is_by=np.r_[design.is_by, np.zeros(len(names), dtype=bool)],
    )
    listed = [False] * len(sample.controls.names)
    kept = listed + [name in learned.predictions for name in names]
    shrunk = [listed + [name != _prediction_name(arm, False) for name in names] for arm in (0, 1)]
    outcome_learned = any(_prediction_name(arm, False) in names for arm in (0, 1))
    roles = LearnedRoles(np.array(kept), np.array(shrunk), outcome_learned)
    return replace(sample, controls=design), roles


def _rank_of(sample: Sample, arm: int) -> tuple[int, float]:
    """Order the arms by their data, so that swapping their labels changes nothing learned."""
    own = sample.rows_of(arm)
    return own.stop - own.start, float(sample.outcome[own].sum())


def _prediction_name(arm: int, logistic: bool) -> str:
    return f"learned {'log odds' if logistic else 'outcome'} of the {ARMS[arm]} arm"


def _automatic(
    sample: Sample, marked: int, chances: list[int], fold: np.ndarray, seed: int, report: Report
) -> Learned:
    rows = np.lexsort((sample.outcome, sample.unit))
    if len(rows) > MOST_ROWS:
        rows = rows[np.sort(np.random.default_rng([seed, 4]).permutation(len(rows))[:MOST_ROWS])]
    controls, arm = sample.controls.matrix[1:], sample.arm[rows]
    variables = Variables(controls[:, rows], arm == marked)
    unit = np.unique(sample.unit[rows], return_inverse=True)[1]
    weight = sample.weight[rows] / sample.weight[rows].mean()
    learned = Learned()
    found: list[Term] = []

    def attempt(role: str, problem: Problem) -> Predictor:
        step = partial(report, f"Learning the {role}")
        step(0)
        predictor = learn(variables, replace(problem, hints=tuple(found)), fold[rows], step)
        found.extend(predictor.candidates)
        if predictor.removed:
            learned.account.append(_describe(role, predictor, sample))
        return predictor

    # Each arm's outcome regression will hold the basis terms anyway.
    curves = sample.terms / sample.terms.max(1, keepdims=True)
    sides = (marked, 1 - marked)
    fixed = np.vstack([curves[:, rows] * (arm == side) for side in sides])
    response = sample.outcome[rows].astype(np.float32).astype(float)
    problem = Problem(response, weight * (arm < OTHER), unit, False, fixed, by_arm=True)
    outcome = attempt("outcome", problem)
    for wanted in sides:
        if outcome.removed and wanted in sample.modelled_arms:
            columns = [*controls, np.full(len(fold), wanted == marked)]
            constants = (curve * (side == wanted) for side in sides for curve in curves)
            values = outcome.predict(columns, constants, fold)
            learned.predictions[_prediction_name(wanted, False)] = values
    for wanted in chances:
        problem = Problem(1.0 * (arm == wanted), weight, unit, True, np.ones((1, len(rows))))
        role = "treatment" if len(chances) == 1 else f"chance of the {ARMS[wanted]} arm"
        treatment = attempt(role, problem)
        if treatment.removed:
            values = treatment.predict(list(controls), [np.ones(len(fold))], fold)
            learned.predictions[_prediction_name(wanted, True)] = values
        if learned.predictions:
            found += confounding_terms(outcome.search, treatment.search, list(dict.fromkeys(found)))
    if not learned.predictions:
        return Learned(account=["Nothing was added: out of fold, linear models predict as well."])
    for number, term in enumerate(list(dict.fromkeys(found))[: MOST_TERM_CELLS // len(fold)]):
        name = f"learned term {number + 1}: {_in_words(term, sample)}"
        learned.terms[name] = variables.column(term, list(controls))
    return learned


def _in_words(term: Term, sample: Sample) -> str:
    design = sample.controls

    def word(variable: int, shape: str) -> str:
        values = design.matrix[1 + variable, :1000]
        return (WORDS[shape] if len(np.unique(values)) > 2 else "") + design.names[variable]

    return " times ".join(word(factor.variable, factor.shape) for factor in term)


def _describe(role: str, predictor: Predictor, sample: Sample) -> str:
    search, terms = predictor.search, predictor.search.new_terms
    parts = []
    if terms:
        strengths = dict(zip(search.terms, search.strengths()))
        strongest = search.variables.of_controls(max(terms, key=strengths.__getitem__))
        count = "one term" if len(terms) == 1 else f"{len(terms)} terms, led by"
        parts.append(f"{count}{', ' if len(terms) == 1 else ' '}{_in_words(strongest, sample)}")
    if predictor.trees:
        parts.append("boosted trees")
    credit = Counter[str]()
    for variable, strength in predictor.drivers().items():
        credit[sample.controls.sources[variable]] += strength
    leaders = [repr(name) for name, _ in credit.most_common(5)]
    return (
        f"For the {role}, madml learned {', and '.join(parts)}. Out of fold, that removed "
        f"{predictor.removed:.1%} of the linear model's loss."
        + (f" The controls that drove it most: {listing(leaders)}." if leaders else "")
    )
