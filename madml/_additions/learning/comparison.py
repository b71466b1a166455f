"""Set a fit with learned controls beside the fit with the listed controls alone."""

from dataclasses import replace

import numpy as np

from madml._messages import Message
from madml._sample.sample import Sample
from madml._second_stage.projection import Projection


def without_learned(sample: Sample) -> Sample:
    """Return the sample as it was before anything was learned."""
    messages = tuple(message for message in sample.messages if message.level != "learned")
    return replace(sample, controls=sample.controls.listed(), messages=messages)


def learning_moved(alone: float, average: Projection) -> Message:
    """Say how far the average effect lies from `alone`, which the listed controls give."""
    after, spread = average.coef[0], np.linalg.norm(average.influence)
    return Message(
        "learned",
        f"Learning moved the average effect by {abs(after - alone) / spread:.1f} standard "
        f"errors: with the listed controls alone it is {_figures(alone)}, and with the "
        f"learned ones {_figures(after)}.",
    )


def learning_failed(error: Exception) -> Message:
    return Message(
        "overlap",
        "The linear models miss something, but the first stage failed with the learned "
        f"controls, so the bands use the listed ones alone and may not cover. {error}",
    )


def _figures(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"
