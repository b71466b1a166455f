"""This project's own method, as the steps of a `Method`. docs/method.md states it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from madml._basis.basis import Basis
from madml._checks.misfit import BEYOND_DOUBT, Bend, PseudoOutcomes
from madml._default import knots
from madml._default.refit import Refit
from madml._default.selection import Selection, select_controls
from madml._default.steps import Repair
from madml._errors import Message, OverlapError
from madml._first_stage.lassos import FirstStage
from madml._first_stage.models import Context, Tasks
from madml._first_stage.penalty_rules import Rule
from madml._inference.record import Record
from madml._methods.additions import compare_with_search, learn_additions
from madml._methods.method import Method, Rerun, Settled
from madml._sample.sample import Sample
from madml._second_stage.projection import Projection, hold_out_far_rows


@dataclass(frozen=True)
class Default(Method):
    name = "refit"
    steps: Repair = Repair()

    @property
    def rule(self) -> Rule | None:
        """The method has its own search, and adds the lassos only if it is given a penalty."""
        return None if self.penalty is None else super().rule

    @property
    def facts(self) -> dict[str, object]:
        return super().facts | {"student": self.steps.student, "hold_out": self.steps.correct}

    def learn(self, sample: Sample, context: Context) -> Selection:
        found = select_controls(sample, self.learner == "auto", self.steps.sweep, context.report)
        return learn_additions(sample, self.learner, context, found)

    def first_stage(self, sample: Sample, learned: Selection, context: Context) -> Refit:
        if self.rule is not None:
            try:
                lassos = FirstStage(Tasks(sample, True, context)).fit(self.rule)
                learned = replace(learned, lassos=lassos)
            except OverlapError:
                if sample.by.given:
                    raise
                # The lassos only nominate controls, so knots that madml chose must not stop them.
                plain = sample.with_basis(knots.without_knots(sample.by.basis))
                lassos = FirstStage(Tasks(plain, True, context)).fit(self.rule)
            strong = np.union1d(learned.strong, lassos.chosen.nonzero()[:, 0].cpu().numpy())
            learned = replace(learned, strong=strong, weak=np.setdiff1d(learned.weak, strong))
        return Refit(sample, learned, self.steps, self.clipping, context)

    def settle_basis(self, sample: Sample, found: Sequence[PseudoOutcomes]) -> Settled:
        """Add the knots that the pseudo-outcomes call for, unless the user gave the basis."""
        start, basis, bends = sample.by.basis, sample.by.basis, []
        for pseudo in () if sample.by.given else found:
            basis, seen = knots.choose_knots(basis, pseudo)
            bends += seen
        settled = sample if basis is start else sample.with_basis(basis)
        return Settled(settled, not sample.by.given, partial(self._allow, start, settled, bends))

    def _allow(self, start: Basis, sample: Sample, bends: list[Bend], record: Record) -> Record:
        """Allow for far rows, fainter bends and doubtful steps. None matters to an average."""
        same = np.eye(record.basis.size)
        bent = any(bend.squared_ratio > BEYOND_DOUBT / 2 for bend in bends)

        def widened(curve: Projection) -> Projection:
            if self.steps.correct:
                curve = hold_out_far_rows(sample, curve, sample.by.terms)
            return curve.mapped(same, knots.WIDENING * same) if bent else curve

        arms = widened(record.arms[0]), widened(record.arms[1])
        take_up = record.take_up and widened(record.take_up)
        if (doubt := knots.doubtful_steps(start, sample, bends)) is not None:
            # Each arm gives up half, so that a step which both share stays in their own curves.
            effect = arms[1] - arms[0]
            arms = arms[0] - effect.mapped(*-doubt / 2), arms[1] - effect.mapped(*doubt / 2)
            take_up = take_up and take_up.mapped(*same - doubt)
            text = "Doubtful steps between values were shrunk towards a smooth curve."
            record = record.with_messages(Message("basis", text))
        return replace(record, arms=arms, take_up=take_up)

    def compare(
        self, record: Record, learned: Selection, models: Sequence[Refit], rerun: Rerun
    ) -> Iterator[Message]:
        """Also check a user's learners against the search."""
        yield from super().compare(record, learned, models, rerun)
        if learned.learned and record.take_up is None and self.learner != "auto":
            searched = rerun(replace(self, learner="auto"))
            yield from compare_with_search(searched, record.average, record.facts.units)
