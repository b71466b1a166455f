"""Add features to a regression, the most useful first, as adaptive regression splines do.

Each round adds the controls that matter as straight lines. If there are none, it ranks pairs of a
parent feature and a variable by a rough test, finds the best new factor for the leading pairs, and
keeps those that are significant. Then it drops what has become idle. Nothing here is random.
See "Search" in docs/method.md.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from madml._default.features import MIRRORS, Factor, Feature, Variables
from madml._default.ranking import Screen, leading

MAX_ROUNDS = 30
MAX_FACTORS = 3  # in a feature, apart from the arm's indicator
MAX_FEATURES = 120  # in a model; also how many variables are picked to be searched for shapes
ROWS_PER_FEATURE = 15
PATIENCE = 8  # pairs in a row that fail before a round ends
FACTOR_CHARGE = 7  # what each freely shaped factor adds to the squared t-ratio that is needed
# This share of that threshold is enough for the robust t-ratio, for staying in the model, and for
# having a product's other factors tuned too.
LENIENT_SHARE = 0.5


@dataclass(frozen=True)
class Problem:
    """Something to predict: a number by least squares, or a 0/1 response by its log odds."""

    response: np.ndarray  # (n,)
    weight: np.ndarray  # (n,) about one; zero leaves a row out
    unit: np.ndarray  # (n,) each row's cluster
    logistic: bool
    fixed: np.ndarray  # (columns, n) that every model holds
    by_arm: bool = False  # whether a feature may apply to one arm alone
    hints: tuple[Feature, ...] = ()  # features found elsewhere, which new ones may build on

    def loss(self, index: np.ndarray) -> float:
        """Return the deviance, which for least squares is the sum of squared residuals."""
        if self.logistic:
            return 2 * self.weight @ (np.logaddexp(0, index) - self.response * index)
        return self.weight @ (self.response - index) ** 2

    def derivatives(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's weighted residual, and its weight in a Newton step."""
        mean = special.expit(index) if self.logistic else index
        spread = (mean * (1 - mean)).clip(min=1e-3) if self.logistic else 1.0
        return self.weight * (self.response - mean), self.weight * spread


class Search:
    """A regression on the fixed columns and a list of features, which `grow` extends."""

    def __init__(self, variables: Variables, problem: Problem) -> None:
        self.variables, self.problem = variables, problem
        self.features: list[Feature] = []
        self.columns, self.coef = problem.fixed, np.zeros(len(problem.fixed))
        self.rows = int(np.count_nonzero(problem.weight))
        self.clustered = np.bincount(problem.unit).max(initial=0) > 1
        self.room = min(MAX_FEATURES, math.ceil(self.rows / ROWS_PER_FEATURE))
        sides = ("above", "below") if problem.by_arm else ()
        self.roots: list[Feature] = [(), *((Factor(variables.marker, side),) for side in sides)]
        self._refit()
        self._linearise()

    @property
    def shaped_features(self) -> list[Feature]:
        """The features that a linear model in each arm lacks."""
        return [feature for feature in self.features if not self.variables.is_linear(feature)]

    def grow(self, shapes: bool, report: Callable[[float], object] = lambda share: None) -> Self:
        """Add lines and, with `shapes`, other features, until none is significant.

        Returns the search as it stood before any shape was tried. Its state is only ever replaced,
        and never changed in place, so a shallow copy keeps it.
        """
        straight = None
        for number in range(MAX_ROUNDS):
            report(number / MAX_ROUNDS)
            before = set(self.features)
            added = self._add(self._lines(), line=True)
            if shapes and not added:
                straight = straight or copy(self)
                added = self._add(self._shapes(), line=False)
            if added:
                self.columns = np.vstack([self.columns, *map(self.variables.column, added)])
                self._refit()
                self._prune()
                self._linearise()
            if set(self.features) == before:
                break
        vars(self).pop("_screen", None)  # its arrays are large, and the search outlives them
        return straight or self

    def threshold(self, feature: Feature) -> float:
        """By chance alone, the largest squared t-ratio among d lines is near 2 log d."""
        by_chance = max(2 * math.log(self.variables.marker), 4.0)  # and never a t-ratio under 2
        if self.variables.is_linear(feature):
            return by_chance
        return by_chance + FACTOR_CHARGE * len(self.variables.of_controls(feature))

    def strengths(self) -> np.ndarray:
        """Return each feature's squared t-ratio."""
        noise = self._noise(self.problem.loss(self.index))
        return (self.coef**2 / self.inverse.diagonal())[len(self.problem.fixed) :] / noise

    def _refit(self) -> None:
        """Fit by Newton's method. One row's worth of ridge keeps log odds finite."""
        problem = self.problem
        self.coef = np.pad(self.coef, (0, len(self.columns) - len(self.coef)))
        ridge = (self.columns.var(1) + 1e-6) * (1.0 if problem.logistic else 1e-6)

        def objective(coef: np.ndarray) -> float:
            return problem.loss(coef @ self.columns) + ridge @ coef**2

        for _ in range(50 if problem.logistic else 1):
            score, curvature = problem.derivatives(self.coef @ self.columns)
            weighted = self.columns * np.sqrt(curvature)
            self.inverse = np.linalg.inv(weighted @ weighted.T + np.diag(ridge))
            gradient = self.columns @ score - ridge * self.coef
            step = self.inverse @ gradient
            finished = step @ gradient < 0.01
            if problem.logistic and not finished:
                # A full step overshoots on a feature that few rows hold, so halve it until it pays.
                reached = objective(self.coef)
                while objective(self.coef + step) > reached:
                    step /= 2
            self.coef += step
            if finished:
                break
        self.index = self.coef @ self.columns

    def _noise(self, squares: float) -> float:
        if self.problem.logistic:
            return 1.0
        return max(squares / max(self.rows - len(self.coef), 1), 1e-10)

    def _prune(self) -> None:
        while self.features:
            margin = self.strengths() / [self.threshold(feature) for feature in self.features]
            if margin.min() >= LENIENT_SHARE:
                return
            weakest = int(margin.argmin())
            self.features = self.features[:weakest] + self.features[weakest + 1 :]
            place = len(self.problem.fixed) + weakest
            link = self.inverse[place] / self.inverse[place, place]
            self.coef = np.delete(self.coef - link * self.coef[place], place)
            self.columns = np.delete(self.columns, place, 0)
            if self.problem.logistic:
                self._refit()
            else:  # for least squares, the update above is exact
                inverse = self.inverse - np.outer(link, self.inverse[place])
                self.inverse = np.delete(np.delete(inverse, place, 0), place, 1)
                self.index = self.coef @ self.columns

    def _linearise(self) -> None:
        """Turn the next Newton step into plain least squares on orthonormal columns."""
        score, curvature = self.problem.derivatives(self.index)
        self.root = np.sqrt(curvature)
        weighted = self.columns * self.root
        sizes, directions = np.linalg.eigh(weighted @ weighted.T)
        real = sizes > 1e-10 * sizes[-1]
        self.model = weighted.T @ (directions[:, real] / np.sqrt(sizes[real]))
        self.residual = np.divide(score, self.root, out=np.zeros_like(score), where=self.root > 0)
        self.residual -= self.model @ (self.residual @ self.model)

    def _add(self, pairs: Iterable[tuple[Feature, int]], line: bool) -> list[Feature]:
        """Try the pairs in turn until several in a row fail. Returns the features added."""
        before, failures = len(self.features), 0
        for parent, variable in pairs:
            if len(self.features) >= self.room or failures >= PATIENCE:
                break
            failures = 0 if self._try(parent, variable, line) else failures + 1
        return self.features[before:]

    def _try(self, parent: Feature, variable: int, line: bool) -> bool:
        """Add the pair's best feature if it is significant, both as modelled and robustly."""
        noise = self._noise(self.residual @ self.residual)
        feature, gain = (*parent, Factor(variable, "line")), math.inf
        if not line:
            feature, gain = self._reshaped(feature, len(parent))
            # A factor that suited its variable alone may not be the best one in a product.
            promising = LENIENT_SHARE * self.threshold(feature) * noise
            for place, factor in enumerate(parent):
                if factor.variable != self.variables.marker and gain > promising:
                    feature, gain = self._reshaped(feature, place)
        feature = tuple(sorted(feature))
        needed = self.threshold(feature)
        if gain < needed * noise:
            return False
        novel = self.variables.column(feature) * self.root
        size, drawn = novel @ novel, novel @ self.model
        left, least = size - drawn @ drawn, needed * noise * self.problem.weight.min()
        if left <= 1e-6 * size or (novel @ self.residual) ** 2 <= least * left:
            return False  # as most lines do, which spares them the rest
        novel -= self.model @ drawn
        novel /= np.linalg.norm(novel)
        slope = novel @ self.residual
        if not line:
            noise *= max(self._relative_noise(novel), 1)
        if slope**2 <= needed * self._modelled_variance(novel, noise):
            return False
        if slope**2 <= LENIENT_SHARE * needed * self._robust_variance(novel, slope):
            return False
        self.features = [*self.features, feature]
        self.model = np.column_stack([self.model, novel])
        self.residual = self.residual - slope * novel
        return True

    def _reshaped(self, feature: Feature, place: int) -> tuple[Feature, float]:
        """Give one factor its best shape. Also returns how far the squared residual then falls."""
        before, (variable, *_), after = feature[:place], feature[place], feature[place + 1 :]
        rest = self.variables.column(before + after) * self.root
        shape, knot, gain = self.variables[variable].best_shape(rest, self.model, self.residual)
        return (*before, Factor(variable, shape, knot), *after), gain

    def _relative_noise(self, novel: np.ndarray) -> float:
        """Return the noise under the basis terms where a feature lies, over that of all rows.

        If the noise grows along `by`, some shape always fits the few noisiest rows. Their residuals
        would then be too small, and the band with them. Held-out residuals show those rows' noise.
        """
        terms, weight = self.problem.fixed, self.problem.weight
        leverage = np.einsum("ns,ns->n", self.model, self.model)
        squares = (self.residual / (1 - leverage).clip(min=1e-3)) ** 2
        in_term = terms**2 @ squares / (terms**2 @ weight).clip(min=1e-100)
        return np.average(in_term, weights=terms @ novel**2) * weight.sum() / squares.sum()

    def _modelled_variance(self, novel: np.ndarray, noise: float) -> float:
        """Return the variance of a new feature's slope, given even noise and a shock a cluster."""
        # A row of weight five is still one row of evidence, and not five.
        variance = noise * (novel**2 @ self.problem.weight)

        def over_pairs(values: np.ndarray) -> float:
            """Sum the products of the weighted values of two rows that share a cluster."""
            weighted = values * self.root
            totals = np.bincount(self.problem.unit, weighted)
            return totals @ totals - weighted @ weighted

        if self.clustered and (pairs := over_pairs(self.root)) > 1e-6 * self.rows:
            variance += max(over_pairs(self.residual), 0) / pairs * max(over_pairs(novel), 0)
        return variance

    def _robust_variance(self, novel: np.ndarray, slope: float) -> float:
        """Return the variance of a new feature's slope, allowing for outliers and for clusters."""
        scores = np.bincount(self.problem.unit, novel * self.residual)
        if len(scores) < len(novel):  # a few clusters can agree by chance, so assume no slope
            return float(scores @ scores)
        changes = novel * (self.residual - slope * novel) / (1 + 1e-9 - novel**2)
        return float(np.minimum(scores @ scores, changes @ changes))  # the jackknife's

    def _lines(self) -> Iterator[tuple[Feature, int]]:
        parents = np.array([self.variables.column(root) * self.root for root in self.roots])
        products = (parents * self.residual).astype(np.float32) @ self.variables.matrix[:-1].T
        promise = products**2 / (np.einsum("pn,pn->p", parents, parents)[:, None] + 1e-9)
        promise /= self._noise(self.residual @ self.residual)
        for parent, variable in leading(promise, self.room + PATIENCE):
            yield self.roots[parent], variable

    def _shapes(self) -> Iterator[tuple[Feature, int]]:
        screen, parents = self._screen, self._parents()
        screen.weigh_rows(self.root)
        noise = self._noise(self.residual @ self.residual)
        promise = screen.with_parents(parents, self.residual, noise)
        # A product can matter though neither of its variables does alone.
        promise = np.vstack([promise, screen.crossed(self.residual, noise)])
        parents += [(Factor(int(variable), "rank"),) for variable in screen.chosen]
        promise[len(self.roots) :] -= FACTOR_CHARGE  # as a product must pass a higher threshold
        for parent, variable in leading(promise, self.room + PATIENCE):
            yield parents[parent], int(screen.chosen[variable])

    def _parents(self) -> list[Feature]:
        """Return the features, each of them without one factor, and their factors' mirrors."""
        parents = list(self.roots)
        for feature in (*self.features, *self.problem.hints):
            parents.append(feature)
            parents += [feature[:place] + feature[place + 1 :] for place in range(len(feature))]
            parents += [(f._replace(shape=MIRRORS.get(f.shape, f.shape)),) for f in feature]
        short = (p for p in parents if len(self.variables.of_controls(p)) < MAX_FACTORS)
        return list(dict.fromkeys(short))

    @cached_property
    def _screen(self) -> Screen:
        related = self.variables.most_related(self.residual * self.root, MAX_FEATURES)
        in_use = [f.variable for found in self.features for f in self.variables.of_controls(found)]
        return Screen(self.variables, np.union1d(related, np.array(in_use, dtype=int)))
