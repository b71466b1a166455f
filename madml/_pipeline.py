"""The stages of a fit, in order: the data, the method's first stage, the second stage, the record.

Each stage takes the last one's result, and changes nothing. `_methods/method.py` lists the steps
that a method takes. A *response* is the outcome or, with an instrument, also the treatment: the
stages then run for both, in one basis.
"""

from dataclasses import replace

import torch

from madml._checks.inputs import check_inputs
from madml._checks.misfit import check_basis
from madml._first_stage.models import Context
from madml._inference.assembly import Estimated, assemble_record, average_effect, second_stage
from madml._inference.compliers import about_instrument
from madml._inference.record import Record
from madml._methods import assumptions
from madml._methods.method import Method, Models
from madml._sample.request import Request
from madml._sample.rows import settle_rows
from madml._sample.sample import Sample, build_sample
from madml._second_stage.projection import Projection
from madml._threads import threads_for


def prepare(request: Request) -> Sample:
    """Turn the data into arrays, and say what in them could mislead."""
    rows = settle_rows(request)
    sample = build_sample(request, rows)
    offered = rows.assigned[rows.table.rows.searchsorted(sample.rows.positions)]
    said = [*check_inputs(request, rows, sample), *assumptions.doubt_lost_outcomes(sample, offered)]
    said += assumptions.doubt_known_propensity(sample, request, rows.table)
    return replace(sample, messages=(*said, *sample.messages))


def estimate(
    sample: Sample, method: Method, context: Context, *, compare: bool = False
) -> tuple[Record, list[Estimated]]:
    """Return the record of a fit, and what the second stage gave for each response.

    With `compare`, the method also sets its answer beside another, which can refit a first stage.
    """

    def fit(sample: Sample) -> tuple[list[Models], list[Estimated]]:
        responses = sample.responses()
        models = [method.first_stage(*pair, context) for pair in zip(responses, learned)]
        return models, [second_stage(x, fitted.signals) for x, fitted in zip(responses, models)]

    def rerun(other: Method) -> Projection:
        listed = learned[0].listed if other.learner is None else None
        found = listed() if listed else other.learn(sample, context)
        same = replace(other.reweight(sample, found, context), by=settled.sample.by)
        return average_effect(same, other.first_stage(same, found, context).signals)

    with threads_for(*sample.controls.matrix.shape), torch.inference_mode():
        learned = [method.learn(response, context) for response in sample.responses()]
        start = method.reweight(sample, learned[0], context)
        models, curves = fit(start)

        found = [curve.pseudo_outcomes() for curve in curves]
        settled = method.settle_basis(start, found)
        if settled.sample is not start:
            del models, curves  # to make room for the new ones
            models, curves = fit(settled.sample)

        about_basis = check_basis(start.by, settled.sample.by.basis, found, settled.by_data)
        about_gaps = assumptions.doubt_filled_controls(start, found)
        final = replace(settled.sample, messages=(*start.messages, *about_basis, *about_gaps))
        record = assemble_record(final, curves, **method.facts, seed=context.seed)
        record = settled.allow_for_choice(record).with_messages(*learned[0].messages)
        record = record.with_messages(*about_instrument(record))
        if compare:
            record = record.with_messages(*method.compare(record, learned[0], models, rerun))
    return record, curves
