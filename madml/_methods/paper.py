"""The paper's estimator as printed, its benchmark, and the same estimator refitted."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from madml._errors import Message, overlap_warning
from madml._first_stage.aipw import LassoModels
from madml._first_stage.lassos import FirstStage
from madml._first_stage.models import Context, Tasks
from madml._first_stage.penalty_rules import as_rule
from madml._first_stage.post_lasso import RefittedModels
from madml._inference.record import Record
from madml._methods.additions import Selection, with_predictions
from madml._methods.method import Method, Rerun
from madml._sample.sample import Sample
from madml._second_stage.projection import Projection, project

# In standard errors. A bias this large takes a 95% interval's coverage below 80%, and in a trial,
# where shrinkage does no harm, the refit seldom moves the estimates so far by chance.
NOTABLE_SHRINKAGE = 1.2


class LassoMethod(Method):
    calibrated: ClassVar[bool] = True  # the paper's two losses, and not the usual ones
    models: ClassVar[type[LassoModels]]  # what turns the lassos into signals

    def first_stage(self, sample: Sample, learned: Selection, context: Context) -> LassoModels:
        tasks = Tasks(with_predictions(sample, learned), self.calibrated, context)
        return self.models(FirstStage(tasks).fit(as_rule(self.penalty)), self.clipping)


class PostLasso(LassoMethod):
    """The lassos choose the controls, and the paper's two losses are refitted on them."""

    name = "post-lasso"
    models = RefittedModels


class Paper(LassoMethod):
    """The lassos' own fits go into the signals, and the critical values are normal."""

    name = "paper"
    models = LassoModels
    student = False

    def compare(
        self, record: Record, learned: Selection, models: Sequence[LassoModels], rerun: Rerun
    ) -> Iterator[Message]:
        """Warn if refitting moves the curve, which measures the bias from the lassos' shrinkage."""
        yield from super().compare(record, learned, models, rerun)
        sample = models[0].lassos.tasks.sample
        (control, treated), *take_up = map(_refitted_arms, models)
        pairs = [*zip(record.arms, (control, treated)), (record.effect, treated - control)]
        gap = max(_gap(sample, *pair, sample.outcome.scale) for pair in pairs)
        if record.take_up is not None:
            gap = max(gap, _gap(sample, record.take_up, take_up[0][1] - take_up[0][0], 1.0))
        if gap >= NOTABLE_SHRINKAGE:
            yield overlap_warning(
                "The lassos' shrinkage matters here: refitting on the controls that they chose "
                f'moves the estimates of method="{self.name}" by {gap:.1f} standard errors. Its '
                "band does not allow for that bias, and may miss the true effect. Use "
                'method="post-lasso", which removes it.'
            )


class Dml(Paper):
    """The paper's benchmark: the usual logistic and squared losses, once for all the terms."""

    name = "dml"
    calibrated = False


def _refitted_arms(models: LassoModels) -> list[Projection]:
    refitted = RefittedModels(models.lassos, models.clipping)
    return [project(refitted.tasks.sample, refitted.signals(arm)) for arm in (0, 1)]


def _gap(sample: Sample, printed: Projection, refitted: Projection, scale: float) -> float:
    """Return how far two curves lie apart, in standard errors of the first.

    Shrinkage mostly shifts a whole curve, which its average shows best. A root mean square over
    the rows also shows a bias that changes its sign. The larger of the two counts.
    """
    change, influence = (refitted.coef - printed.coef) / scale, printed.influence / scale
    forms = np.outer(mean := sample.by.terms.moments(sample.target_weight), mean), sample.gram
    # An arm whose outcome is constant has no variance, and its curves differ by rounding error.
    variance = influence @ influence.T + 1e-12 * np.eye(len(change))
    return max(np.sqrt(abs(change @ form @ change) / np.vdot(form, variance)) for form in forms)
