"""Predict the outcome or the treatment, keeping only what does better than a line out of fold."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from madml._additions.learning.search import Problem, Search
from madml._additions.learning.terms import Term, Variables

FOLDS = 5
# A gain in held-out loss, in standard errors, that is kept, and one that needs no more folds.
NEEDED_GAIN = 1.0
CLEAR_GAIN = 3.0
BOOSTED_VARIABLES = 30  # besides those that the terms use
BINS = 63
TREES = {"max_leaf_nodes": 8, "learning_rate": 0.15, "min_samples_leaf": 20, "max_bins": BINS + 1}
MOST_TREES = 200
TREE_PATIENCE = 6


@dataclass(frozen=True)
class Trees:
    """A boosted model of what the terms leave, fitted without one fold."""

    model: Any
    variables: np.ndarray
    edges: list[np.ndarray]  # of the bins of each variable, and last of the terms' own prediction

    def features(self, columns: Sequence[np.ndarray], index: np.ndarray, rows: Any) -> np.ndarray:
        inputs = [*(columns[variable] for variable in self.variables), index]
        binned = [
            np.searchsorted(e, x[rows].astype(np.float32)) for e, x in zip(self.edges, inputs)
        ]
        return np.array(binned, dtype=float).T


@dataclass(frozen=True)
class Predictor:
    search: Search
    trees: list[Trees]  # for each fold, or none
    removed: float  # the share of the linear model's held-out loss that learning removed
    candidates: list[Term]  # all that the search found, even if it then failed out of fold

    def predict(
        self, columns: Sequence[np.ndarray], fixed: Iterable[np.ndarray], fold: np.ndarray
    ) -> np.ndarray:
        """Predict rows from their variables and fixed columns. No tree predicts a row it saw."""
        index, coef = np.zeros(len(fold)), iter(self.search.coef)
        for column in fixed:
            index += next(coef) * column
        for term in self.search.terms:
            index += next(coef) * self.search.variables.column(term, columns)
        for number, trees in enumerate(self.trees):
            if (held := fold == number).any():
                index[held] += trees.model.predict(trees.features(columns, index, held))
        return index

    def drivers(self) -> Counter[int]:
        """Share out the new terms' squared t-ratios, and the trees' gains, among the variables."""
        search, credit = self.search, Counter[int]()
        for term, strength in zip(search.terms, search.strengths()):
            if not search.variables.is_linear(term):
                credit.update({factor.variable: int(strength) for factor in term})
        for trees in self.trees[:1]:
            credit.update(_shuffling_losses(search, trees))
        del credit[search.variables.marker]
        return +credit


def learn(
    variables: Variables, problem: Problem, fold: np.ndarray, report: Callable[[float], object]
) -> Predictor:
    """Return the linear model, with the terms and the trees if each does better out of fold."""
    linear = Search(variables, problem, [])
    linear.add_lines()
    search = Search(variables, problem, linear.terms)
    search.add_shapes()
    report(0.2)
    by_terms = 0.0
    if candidates := [variables.of_controls(term) for term in search.new_terms]:
        by_terms = _removed_share(problem, fold, _held_out_terms(linear, fold), stop_early=True)
    search = search if by_terms else linear
    trees: list[Trees] = []
    by_trees = _removed_share(problem, fold, _held_out_trees(search, fold, trees, report))
    if not by_trees or len(trees) < FOLDS:
        return Predictor(search, [], by_terms, candidates)
    return Predictor(search, trees, 1 - (1 - by_terms) * (1 - by_trees), candidates)


def confounding_terms(outcome: Search, treatment: Search, found: list[Term]) -> list[Term]:
    """Find terms that are too weak in either model alone, but confound because they are in both.

    Such a term stands out in the sum of the two models' residuals, or else in their difference.
    """
    variables, weight = outcome.variables, outcome.problem.weight
    residuals = []
    for search in (outcome, treatment):
        residual = search.problem.response - search.problem.mean(search.index)
        residuals.append(residual / (np.sqrt(weight @ residual**2 / weight.sum()) + 1e-6))
    fixed = np.vstack([np.ones(len(weight)), *map(variables.column, found)])
    terms = []
    for response in (residuals[0] + residuals[1], residuals[0] - residuals[1]):
        problem = Problem(response, weight, outcome.problem.unit, False, fixed, hints=tuple(found))
        search = Search(variables, problem, [])
        search.add_shapes()
        terms += search.new_terms
    return terms


Rivals = Iterator[tuple[np.ndarray, np.ndarray]]  # for each fold, a simpler and a richer prediction


def _removed_share(
    problem: Problem, fold: np.ndarray, rivals: Rivals, stop_early: bool = False
) -> float:
    """Return the share of held-out loss that the richer model removes, or 0 if it is no better."""
    before, after, ratio = np.zeros(len(fold)), np.zeros(len(fold)), 0.0
    for number, (simple, rich) in enumerate(rivals):
        held = fold == number
        before[held], after[held] = problem.losses(simple)[held], problem.losses(rich)[held]
        seen = (fold <= number) & (problem.weight > 0)
        # Square roots keep a few huge errors from swamping the comparison of squared errors.
        gains = before - after if problem.logistic else np.sqrt(before) - np.sqrt(after)
        ratio = max(_t_ratio(x[seen], problem.unit[seen]) for x in (gains, before - after))
        if stop_early and ratio > CLEAR_GAIN and after.sum() < before.sum():
            break
        if not stop_early and ratio < NEEDED_GAIN:
            return 0.0
    return max(1 - after.sum() / before.sum(), 0.0) if ratio > NEEDED_GAIN else 0.0


def _t_ratio(values: np.ndarray, unit: np.ndarray) -> float:
    spread = np.linalg.norm(np.bincount(unit, values - values.mean())) if len(values) else 0
    return float(values.sum() / (spread + 1e-6))


def _held_out_terms(linear: Search, fold: np.ndarray) -> Rivals:
    """Repeat the search without each fold, so that its choice of terms is tested too."""
    for number in range(FOLDS):
        training = replace(linear.problem, weight=linear.problem.weight * (fold != number))
        search = Search(linear.variables, training, linear.terms)
        simple = search.index
        search.add_shapes()
        yield simple, search.index


def _held_out_trees(
    search: Search, fold: np.ndarray, made: list[Trees], report: Callable[[float], object]
) -> Rivals:
    """Boost without each fold, and append the trees to `made`. The first fold sets their number."""
    variables, count = search.variables, MOST_TREES
    score, curvature = search.problem.derivatives(search.index)
    used = curvature > 0
    working = np.divide(score, curvature, out=np.zeros_like(score), where=used).astype(np.float32)
    # Equal weights are much faster, and a lone outlier is not worth a tree.
    weight = None if np.ptp(curvature[used]) < 1e-9 else curvature
    in_terms = [factor.variable for term in search.terms for factor in term]
    in_terms += [variables.marker] if search.problem.by_arm else []
    for number in range(FOLDS):
        report(0.4 + 0.6 * number / FOLDS)
        train, held = used & (fold != number), fold == number
        if min(train.sum(), (held & used).sum()) < 2:
            return  # there are fewer clusters than folds
        related = variables.most_related(score * train, BOOSTED_VARIABLES)
        chosen = np.union1d(related, np.array(in_terms, dtype=int))
        edges = [*(_edges(variables.matrix[index]) for index in chosen), _edges(search.index)]
        options = {"early_stopping": number == 0, "n_iter_no_change": TREE_PATIENCE}
        model = HistGradientBoostingRegressor(max_iter=count, random_state=0, **options, **TREES)
        trees = Trees(model, chosen, edges)
        features = trees.features(list(variables.matrix), search.index, slice(None))
        parts = {"X": features, "y": working, "sample_weight": weight}
        inputs = {name: x[train] for name, x in parts.items() if x is not None}
        if number == 0:
            inputs |= {f"{name}_val": x[held & used] for name, x in parts.items() if x is not None}
        model.fit(**inputs)
        if number == 0:
            count = max(int(np.argmax(model.validation_score_)), 1)
        made.append(trees)
        rich = search.index.copy()
        rich[held] += model.predict(features[held])
        yield search.index, rich


def _edges(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values.astype(np.float32))
    return np.unique(ordered[np.arange(BINS) * len(values) // BINS])


def _shuffling_losses(search: Search, trees: Trees) -> dict[int, int]:
    """Measure how far the trees' predictions move when each variable is shuffled, as a t-ratio²."""
    rows = slice(None, None, math.ceil(len(search.index) / 200))
    features = trees.features(list(search.variables.matrix), search.index, rows)
    copies = np.repeat(features[None], len(trees.variables) + 1, axis=0)
    for place in range(len(trees.variables)):
        copies[place, :, place] = np.roll(features[:, place], len(features) // 3)
    predicted = trees.model.predict(np.vstack(list(copies))).reshape(len(copies), -1)
    score, curvature = search.problem.derivatives(search.index)
    moved = ((predicted[:-1] - predicted[-1]) ** 2).mean(1) / 2
    scale = curvature.sum() ** 2 / (score @ score)
    return dict(zip(trees.variables.tolist(), (scale * moved).astype(int).tolist()))
