"""Add terms to a regression, the most useful first, in the manner of adaptive regression splines.

Each round ranks pairs of a parent term and a variable by a rough test, finds the best new factor
for the leading pairs, keeps those that are significant, and drops terms that have become idle.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from madml._additions.learning.screen import Screen, leading
from madml._additions.learning.terms import MIRRORS, Factor, Term, Variables

MAX_ROUNDS = 12
MAX_FACTORS = 3  # in a term, apart from the arm's indicator
MAX_VARIABLES = 120  # that are searched for more than a line
MAX_TERMS = 120
ROWS_PER_TERM = 15
PROMISING = 9  # a squared t-ratio at which a product's other factors are tuned too
PATIENCE = 8  # pairs in a row that fail before a round ends
# What the free choice of a shape, and of each further factor, adds to a term's threshold.
SHAPE_CHARGE = 6
FACTOR_CHARGE = 8
# A term's squared t-ratio must pass a threshold. These shares of it apply to its robust t-ratio,
# and to staying in the model later.
ROBUST_SHARE = 0.5
STAYING_SHARE = 0.6


@dataclass(frozen=True)
class Problem:
    """Something to predict: a number by least squares, or a 0/1 response by its log odds."""

    response: np.ndarray  # (n,)
    weight: np.ndarray  # (n,) about one; zero leaves a row out
    unit: np.ndarray  # (n,) each row's cluster
    logistic: bool
    fixed: np.ndarray  # (columns, n) that every model holds
    by_arm: bool = False  # whether a term may apply to one arm alone
    hints: tuple[Term, ...] = ()  # terms found elsewhere, which new ones may build on

    def mean(self, index: np.ndarray) -> np.ndarray:
        return special.expit(index) if self.logistic else index

    def losses(self, index: np.ndarray) -> np.ndarray:
        if self.logistic:
            return self.weight * (np.logaddexp(0, index) - self.response * index)
        return self.weight * (self.response - index) ** 2

    def derivatives(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's weighted residual, and its weight in a Newton step."""
        mean = self.mean(index)
        spread = (mean * (1 - mean)).clip(min=1e-3) if self.logistic else 1.0
        return self.weight * (self.response - mean), self.weight * spread


class Search:
    """A regression on the fixed columns and a list of terms, which grows."""

    def __init__(self, variables: Variables, problem: Problem, terms: list[Term]) -> None:
        self.variables, self.problem, self.terms = variables, problem, list(terms)
        self.columns = np.vstack([problem.fixed, *map(variables.column, terms)])
        self.coef = np.zeros(len(self.columns))
        self.rows = int(np.count_nonzero(problem.weight))
        self.room = min(MAX_TERMS, self.rows // ROWS_PER_TERM)
        sides = ("above", "below") if problem.by_arm else ()
        self.roots: list[Term] = [(), *((Factor(variables.marker, side),) for side in sides)]
        self._refit()

    @property
    def new_terms(self) -> list[Term]:
        """The terms that a linear model in each arm lacks."""
        return [term for term in self.terms if not self.variables.is_linear(term)]

    def add_lines(self) -> None:
        self._grow(self._lines)

    def add_shapes(self) -> None:
        self._grow(self._shapes)
        del self._screen  # its arrays are large, and the search outlives them

    def _grow(self, propose: Callable[[], Iterator[tuple[Term, int]]]) -> None:
        for _ in range(MAX_ROUNDS):
            before, failures = set(self.terms), 0
            self._start_round()
            for parent, variable in propose():
                if len(self.terms) >= self.room or failures >= PATIENCE:
                    break
                added = self._try(parent, variable, line=propose == self._lines)
                failures = 0 if added else failures + 1
            if added_terms := self.terms[len(before) :]:
                self.columns = np.vstack([self.columns, *map(self.variables.column, added_terms)])
                self._refit()
                self._prune()
            if set(self.terms) == before:
                return

    def threshold(self, term: Term) -> float:
        """By chance alone, the largest squared t-ratio among d lines is near 2 log d."""
        by_chance = max(2 * math.log(self.variables.marker), 4.0)
        if self.variables.is_linear(term):
            return by_chance
        further = len(self.variables.of_controls(term)) - 1
        return by_chance + SHAPE_CHARGE + FACTOR_CHARGE * further

    def _refit(self) -> None:
        """Fit by Newton's method. One row's worth of ridge keeps log odds finite."""
        self.coef = np.pad(self.coef, (0, len(self.columns) - len(self.coef)))
        squares = np.einsum("cn,cn->c", self.columns, self.columns) / self.columns.shape[1]
        variance = squares - self.columns.mean(1) ** 2
        ridge = (variance + 1e-6) * (1.0 if self.problem.logistic else 1e-6)
        for _ in range(20 if self.problem.logistic else 1):
            score, curvature = self.problem.derivatives(self.coef @ self.columns)
            weighted = self.columns * np.sqrt(curvature)
            self.inverse = np.linalg.inv(weighted @ weighted.T + np.diag(ridge))
            gradient = self.columns @ score - ridge * self.coef
            step = self.inverse @ gradient
            size = np.abs(step @ self.columns).mean() if self.problem.logistic else 0
            self.coef += step / max(size, 1)
            if step @ gradient < 0.1:
                break
        self.index = self.coef @ self.columns

    def _noise(self, squares: float) -> float:
        if self.problem.logistic:
            return 1.0
        return max(squares / max(self.rows - len(self.coef), 1), 1e-10)

    def strengths(self) -> np.ndarray:
        """Return each term's squared t-ratio."""
        noise = self._noise(self.problem.losses(self.index).sum())
        return (self.coef**2 / self.inverse.diagonal())[len(self.problem.fixed) :] / noise

    def _prune(self) -> None:
        while self.terms:
            margin = self.strengths() / [self.threshold(term) for term in self.terms]
            if margin.min() >= STAYING_SHARE:
                return
            weakest = int(margin.argmin())
            del self.terms[weakest]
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

    def _start_round(self) -> None:
        """Turn the next Newton step into plain least squares on orthonormal columns."""
        score, curvature = self.problem.derivatives(self.index)
        self.root = np.sqrt(curvature)
        weighted = self.columns * self.root
        sizes, directions = np.linalg.eigh(weighted @ weighted.T)
        real = sizes > 1e-10 * sizes[-1]
        self.model = weighted.T @ (directions[:, real] / np.sqrt(sizes[real]))
        self.residual = np.divide(score, self.root, out=np.zeros_like(score), where=self.root > 0)
        self.residual -= self.model @ (self.residual @ self.model)

    def _try(self, parent: Term, variable: int, line: bool) -> bool:
        """Add the pair's best term if it is significant, both as modelled and robustly."""
        noise = self._noise(self.residual @ self.residual)
        term, gain = (*parent, Factor(variable, "line")), math.inf
        if not line:
            term, gain = self._reshaped(term, len(parent))
            # A factor that suited its variable alone may not be the best one in a product.
            for place, factor in enumerate(parent):
                if factor.variable != self.variables.marker and gain > PROMISING * noise:
                    term, gain = self._reshaped(term, place)
        term = tuple(sorted(term))
        needed = self.threshold(term)
        if gain < needed * noise:
            return False
        novel = self.variables.column(term) * self.root
        size = novel @ novel
        novel -= self.model @ (novel @ self.model)
        if novel @ novel <= 1e-6 * size:
            return False
        novel /= np.linalg.norm(novel)
        slope = novel @ self.residual
        # A row of weight five is still one row of evidence, and not five.
        modelled = noise * (novel**2 @ self.problem.weight)
        if slope**2 <= needed * max(modelled, ROBUST_SHARE * self._robust_variance(novel, slope)):
            return False
        self.terms.append(term)
        self.model = np.column_stack([self.model, novel])
        self.residual -= slope * novel
        return True

    def _reshaped(self, term: Term, place: int) -> tuple[Term, float]:
        """Give one factor its best shape. Also returns how far the squared residual then falls."""
        before, (variable, *_), after = term[:place], term[place], term[place + 1 :]
        rest = self.variables.column(before + after) * self.root
        shape, knot, gain = self.variables[variable].best_shape(rest, self.model, self.residual)
        return (*before, Factor(variable, shape, knot), *after), gain

    def _robust_variance(self, novel: np.ndarray, slope: float) -> float:
        """Return the variance of a new term's slope, allowing for outliers and for clusters."""
        scores = np.bincount(self.problem.unit, novel * self.residual)
        if len(scores) < len(novel):  # a few clusters can agree by chance, so assume no slope
            return float(scores @ scores)
        changes = novel * (self.residual - slope * novel) / (1 + 1e-9 - novel**2)
        return float(np.minimum(scores @ scores, changes @ changes))  # the jackknife's

    def _lines(self) -> Iterator[tuple[Term, int]]:
        parents = self.variables.rough_columns(self.roots) * self.root.astype(np.float32)
        controls = self.variables.matrix[:-1]
        products = (parents * self.residual.astype(np.float32)) @ controls.T
        promise = products**2 / (np.einsum("pn,pn->p", parents, parents)[:, None] + 1e-9)
        for parent, variable in leading(promise):
            yield self.roots[parent], variable

    def _shapes(self) -> Iterator[tuple[Term, int]]:
        screen, parents = self._screen, self._parents()
        screen.weigh_rows(self.root)
        noise = self._noise(self.residual @ self.residual)
        promise = screen.with_parents(parents, self.residual, noise)
        # A product can matter though neither of its variables does alone.
        promise = np.vstack([promise, screen.crossed(self.residual, noise)])
        parents += [(Factor(int(variable), "rank"),) for variable in screen.chosen]
        promise[len(self.roots) :] -= FACTOR_CHARGE  # as a product must pass a higher threshold
        for parent, variable in leading(promise):
            yield parents[parent], int(screen.chosen[variable])

    def _parents(self) -> list[Term]:
        """Return the terms, what is left of each without one factor, and its factors' mirrors."""
        parents = list(self.roots)
        for term in (*self.terms, *self.problem.hints):
            parents += [term, *(term[:place] + term[place + 1 :] for place in range(len(term)))]
            parents += [(f._replace(shape=MIRRORS.get(f.shape, f.shape)),) for f in term]
        short = (p for p in parents if len(self.variables.of_controls(p)) < MAX_FACTORS)
        return list(dict.fromkeys(short))

    @cached_property
    def _screen(self) -> Screen:
        related = self.variables.most_related(self.residual * self.root, MAX_VARIABLES)
        in_use = [f.variable for term in self.terms for f in self.variables.of_controls(term)]
        return Screen(self.variables, np.union1d(related, np.array(in_use, dtype=int)))
