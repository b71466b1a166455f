"""The overlap target: the effect among everyone, weighted by pi (1 - pi).

It is the effect on everyone in a reweighted sample, so no later stage needs a case for it.
docs/api.md describes it under "Whose effect".
"""

from dataclasses import replace

import numpy as np

from madml._sample.sample import Sample


def tilt_to_overlap(sample: Sample, propensity: np.ndarray) -> Sample:
    """Weight the rows by (D - pi)^2, whose mean given the controls is pi (1 - pi).

    An error in pi moves that mean only by the error's square. Under these weights the chance of
    treatment is 1 - pi, which is still logistic, so the usual first stage applies. Its weights on
    the outcomes come out as 1 - pi for the treated and pi for the others, and so stay bounded.
    """
    weight = sample.weight * np.square(sample.treated - propensity).clip(min=1e-12)
    known = None if sample.known_propensity is None else 1 - sample.known_propensity
    return replace(sample, weight=weight / weight.sum(), known_propensity=known)
