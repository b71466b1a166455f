"""Pose the first-stage models as batches of losses.

These are the two objectives of the paper's section 2.2 ("Estimator and Inference Procedure"),
before their penalties. For each basis term p_j:

    propensity    E_n[p_j(X) {D exp(-gamma' Z) + (1 - D) gamma' Z}]
    outcome       E_n[p_j(X) D exp(-gamma_j' Z) (Y - alpha' Z)^2] / 2

Their `scores` are the residuals U of section 2.3. The benchmark of section 6, "dml", has the usual
logistic and squared losses in their place.

A task is one arm under one weight function. Tasks are numbered by arm, control first, and then by
weight. An arm that is itself the target population has no tasks.

Both arms run the same code (section 5): D is the indicator of the task's own arm.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from madml._errors import InputError
from madml._sample.sample import Sample
from madml._threads import Result, share_out
from madml.solver._losses import Calibration, Logistic, Loss, Squared, odds_against

# Problems x rows in a batch. A CPU is fastest while a batch stays in its cache; a GPU when full.
BATCH_CELLS = {"cpu": 2**17, "cuda": 2**25}

Scores = list[tuple[slice, Tensor]]  # some rows, and the weighted score (1, rows) on them
Report = Callable[[str, float], object]  # takes a stage's name, and the share of it that is done


@dataclass(frozen=True)
class Context:
    """What every stage may need: the seed, where to compute, and whom to tell of its progress."""

    seed: int
    device: torch.device
    report: Report = lambda stage, share: None


def choose_device(device: str | torch.device | None, large: bool = False) -> torch.device:
    """A small fit is thousands of tiny operations, so only a large one gets CUDA unasked."""
    if device is None or device == "auto":
        return torch.device("cuda" if large and torch.cuda.is_available() else "cpu")
    kind, _, number = str(device).partition(":")
    if kind not in BATCH_CELLS or not (number or "0").isdigit():
        raise InputError(f'device={device!r}: use "cpu" or "cuda". The solver needs float64.')
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise InputError(
            f'device={device!r}, but PyTorch sees no such GPU. Use device="cpu", or install a '
            "CUDA build of PyTorch."
        )
    return torch.device(device)


@dataclass(frozen=True)
class Batch:
    tasks: slice
    own: slice  # covers every row that a task weights in its own arm
    other: slice  # and outside its arm


class OnDevice:
    """Each row's outcome, arm, weights and cluster, as tensors."""

    def __init__(self, sample: Sample, context: Context) -> None:
        self.sample, self.context, self.device = sample, context, context.device
        self.outcome, self.arm = map(self.tensor, (sample.outcome.values, sample.arms.code))
        self.weight, self.target = map(self.tensor, (sample.rows.weight, sample.target_weight))
        self.unit = self.tensor(sample.rows.unit)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)


class Tasks(OnDevice):
    """The sample on the device, with the weight functions of one family of methods.

    Calibrated methods weight by each basis term and, last, by one. "dml" weights by one alone.
    """

    def __init__(self, sample: Sample, calibrated: bool, context: Context) -> None:
        super().__init__(sample, context)
        self.calibrated, self.arms = calibrated, sample.arms.modelled
        self.design = self.tensor(sample.controls.scaled)
        known = sample.arms.known_propensity
        self.known = None if known is None else self.tensor(known)
        self.terms = self.tensor(sample.by.terms.whole())
        self.functions = list(self.terms) if calibrated else []
        if not calibrated or sample.by.terms.size > 1 or (sample.by.terms.values != 1).any():
            self.functions.append(torch.ones_like(self.weight))
        self.per_arm = len(self.functions)
        self.spans, self.other_spans = (
            [_span(f, (self.arm == arm) == own) for arm in self.arms for f in self.functions]
            for own in (True, False)
        )

    def __len__(self) -> int:
        return len(self.arms) * self.per_arm

    def of_arm(self, arm: int) -> slice:
        first = self.arms.index(arm) * self.per_arm
        return slice(first, first + self.per_arm)

    def serving(self, arm: int) -> Tensor:
        """Return the task that serves each term in the arm: its own, or "dml"'s only one."""
        terms = torch.arange(len(self.terms), device=self.device)
        return self.of_arm(arm).start + terms % self.per_arm

    def odds(self, gamma: Tensor, rows: slice) -> Tensor:
        """Return each row's odds against being in its own arm, as (tasks, rows)."""
        if self.known is None:
            return odds_against(gamma @ self.design[:, rows])
        chance = torch.where(self.arm[rows] == 1, self.known[rows], 1 - self.known[rows])
        return (1 / chance - 1).repeat(len(gamma), 1)

    def chance(self, gamma: Tensor, arm: int) -> Tensor:
        """Return every row's chance of being in the arm, given one task's coefficients."""
        if self.known is None:
            return (gamma @ self.design).sigmoid()
        return self.known if arm else 1 - self.known

    def batch(self, first: int, stop: int) -> Batch:
        own, other = _cover(self.spans[first:stop]), _cover(self.other_spans[first:stop])
        return Batch(slice(first, stop), own, other)

    def batches(self, copies: int = 1, first: int = 0, stop: int | None = None) -> list[Batch]:
        """Split the tasks, with `copies` problems for each, into batches that suit the device."""
        stop = stop or len(self)
        batch, count = self.batch(first, stop), stop - first
        cells = count * copies * (batch.own.stop - batch.own.start)
        # On a CPU, two arms in one batch would double the cost of every Hessian.
        mixed = self.device.type == "cpu" and copies > 1 and count > self.per_arm > 1
        if count == 1 or not (mixed or cells > BATCH_CELLS[self.device.type]):
            return [batch]
        middle = first + count // 2
        return self.batches(copies, first, middle) + self.batches(copies, middle, stop)

    def each_batch(
        self, stage: str, work: Callable[[Batch], Result], batches: list[Batch] | None = None
    ) -> list[Result]:
        """Return `work` for each batch, in order, and report the progress made."""

        # An arm's last task weights all of its rows. Begun last, it would leave threads idle.
        def backwards() -> Iterator[Batch]:
            for batch in reversed(batches or self.batches()):
                self.context.report(stage, 1 - batch.tasks.stop / len(self))
                yield batch

        return share_out(work, backwards(), self.device)[::-1]

    def weights(self, batch: Batch, rows: slice, own: bool = True) -> Tensor:
        """Return w p_j D, or w p_j (1 - D), as (tasks, rows); w is the sampling weight."""
        functions = (self.functions * len(self.arms))[batch.tasks]
        values = torch.stack([function[rows] for function in functions])
        arms = self.tensor(np.repeat(self.arms, self.per_arm)[batch.tasks])
        return values.mul_(self.weight[rows]).mul_((arms[:, None] == self.arm[rows]) == own)


def _span(function: Tensor, among: Tensor) -> slice:
    used = (function.bool() & among).nonzero()
    return slice(int(used[0]), int(used[-1]) + 1)


def _cover(spans: list[slice]) -> slice:
    return slice(min(span.start for span in spans), max(span.stop for span in spans))


@dataclass(frozen=True)
class Model(ABC):
    name = "propensity"
    standardise = False  # whether each control's penalty is scaled by its spread
    tasks: Tasks

    @abstractmethod
    def loss(self, batch: Batch, splits: Tensor | None = None) -> Loss:
        """Return a problem for each task or, given row multipliers (F, n), F for each task."""

    @abstractmethod
    def scores(self, batch: Batch, coef: Tensor) -> Scores:
        """For a batch of one task, return the loss's derivative in each row's linear predictor."""


def _copies(values: Tensor, splits: Tensor | None, rows: slice) -> Tensor:
    return values if splits is None else (values[:, None] * splits[:, rows]).flatten(0, 1)


class CalibratedPropensity(Model):
    def loss(self, batch: Batch, splits: Tensor | None = None) -> Loss:
        own = _copies(self.tasks.weights(batch, batch.own), splits, batch.own)
        other = _copies(self.tasks.weights(batch, batch.other, own=False), splits, batch.other)
        design = self.tasks.design
        return Calibration(design[:, batch.own], own, other @ design[:, batch.other].T)

    def scores(self, batch: Batch, coef: Tensor) -> Scores:
        odds = odds_against(coef @ self.tasks.design[:, batch.own])
        own = -odds * self.tasks.weights(batch, batch.own)
        return [(batch.own, own), (batch.other, self.tasks.weights(batch, batch.other, own=False))]


class LogisticPropensity(Model):
    def loss(self, batch: Batch, splits: Tensor | None = None) -> Loss:
        rows, design = slice(None), self.tasks.design
        own = _copies(self.tasks.weights(batch, rows), splits, rows)
        other = _copies(self.tasks.weights(batch, rows, own=False), splits, rows)
        return Logistic(design, own + other, -own @ design.T)

    def scores(self, batch: Batch, coef: Tensor) -> Scores:
        rows = slice(None)
        chance = (coef @ self.tasks.design).sigmoid()
        return [(rows, self.tasks.weight * chance - self.tasks.weights(batch, rows))]


@dataclass(frozen=True)
class Outcome(Model):
    name = "outcome"
    gamma: Tensor  # (tasks, d) propensity coefficients, whose odds weight a calibrated outcome
    standardise: bool = False

    def loss(self, batch: Batch, splits: Tensor | None = None) -> Loss:
        design = self.tasks.design[:, batch.own]
        weights = _copies(self._weights(batch), splits, batch.own)
        return Squared(design, weights, -(weights * self.tasks.outcome[batch.own]) @ design.T)

    def scores(self, batch: Batch, coef: Tensor) -> Scores:
        error = coef @ self.tasks.design[:, batch.own] - self.tasks.outcome[batch.own]
        return [(batch.own, self._weights(batch) * error)]

    def _weights(self, batch: Batch) -> Tensor:
        weights = self.tasks.weights(batch, batch.own)
        if self.tasks.calibrated:
            weights *= self.tasks.odds(self.gamma[batch.tasks], batch.own)
        return weights
