"""The result of a fit, and the questions that users ask of it. `answers.py` does the sums."""

import warnings
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from madml._errors import ABOUT_ARM, InputError, OverlapWarning, require_choice, texts
from madml._inference import answers, storage
from madml._inference.curves import Curve
from madml._inference.record import Record, refuse_with_instrument
from madml._inference.sensitivity import USUAL_SHARE, Sensitivity
from madml._report import plots
from madml._report.findings import Findings, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An estimated CATE. It comes from `madml.fit` or `madml.load`, and never changes.

    Every answer describes the fit's target population. With an instrument it describes the
    compliers in it, and a limit may be infinite. The methods' examples use this fit:

        >>> births = madml.datasets.birthweight()
        >>> fit = madml.fit(
        ...     births, outcome="bweight", treatment="mbsmoke", by="mage",
        ...     controls=["mmarried", "medu", "fbaby"],
        ... )
    """

    __module__ = "madml"  # so that a pickle names no internal module

    _record: Record

    def cate(
        self, at: Any = None, level: float = 0.95, *, scale: str = "difference", over: Any = None
    ) -> pd.DataFrame:
        """Estimate the effect at some points, with its pointwise interval and its uniform band.

        Args:
            at: A value or a list; for several `by` columns, a DataFrame, a dict of lists or a
                list of tuples. The default is an even grid. The band does not depend on it.
            level: The confidence level.
            scale: "difference"; "ratio" for E[Y_1 | X] / E[Y_0 | X]; or "centred" for the
                difference less the average effect, whose band goes with `test("constant")`.
            over: The `(low, high)` over which the band is uniform; by default, all the data. For
                groups, a list of them. A dict gives either for each of several `by` columns.

        Returns:
            A row for each point. `lower` and `upper` hold at one point chosen in advance, and
            `band_lower` and `band_upper` at all points at once. A DataFrame or a Series given as
            `at` lends its index to the rows.

        Example:
            >>> list(fit.cate([20, 30]))
            ['mage', 'estimate', 'std_error', 'lower', 'upper', 'band_lower', 'band_upper']
        """
        _warn(answers.doubts_about(self._record, scale))
        return answers.table(answers.effect(self._record, scale, over), at, level)

    def potential_outcome(
        self, arm: int, at: Any = None, level: float = 0.95, *, over: Any = None
    ) -> pd.DataFrame:
        """Estimate the mean outcome that one arm would give, as a function of `by`.

        Args:
            arm: 1 for E[Y_1 | X], the mean under treatment, or 0 for E[Y_0 | X].
            at, level, over: As in `cate`.

        Returns:
            A table like that of `cate`.

        Example:
            >>> print(fit.potential_outcome(0, at=25).estimate[0].round(-2))  # grams
            3400.0
        """
        record = self._record
        require_choice("arm", arm, (0, 1))
        refuse_with_instrument(record, "One arm's mean outcome", "Ask for cate() or take_up().")
        curve = Curve(record, over, projection=record.arms[int(arm)])
        _warn(texts(record.messages, ABOUT_ARM[int(arm)]))
        return answers.table(curve, at, level)

    def take_up(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate an instrument's effect on the treatment, which is the share of compliers.

        Args:
            at, level: As in `cate`.

        Returns:
            A table like that of `cate`.

        Example:
            >>> offered = np.arange(400) % 2
            >>> took = offered * (np.arange(400) % 8 > 1)  # three in four accept the offer
            >>> trial = pd.DataFrame({"z": offered, "d": took, "y": took + np.sin(np.arange(400))})
            >>> madml.fit(
            ...     trial, outcome="y", treatment="d", instrument="z", by=None, controls=[]
            ... ).take_up().estimate.round(2).tolist()
            [0.75]
        """
        if self._record.take_up is None:
            raise InputError(
                "This fit has no instrument, and so no take-up. Pass instrument= to fit."
            )
        return answers.table(Curve(self._record, projection=self._record.take_up), at, level)

    def ate(self, level: float = 0.95, *, scale: str = "difference") -> pd.Series:
        """Estimate the average effect in the target population.

        Args:
            level: The confidence level.
            scale: "difference", or "ratio" for the ratio of the two arms' mean outcomes.

        Returns:
            The `estimate`, its `std_error`, and the interval's `lower` and `upper` limits.

        Example:
            >>> print(fit.ate(0.99).upper < 0)  # smoking lowers the weight
            True
        """
        return answers.ate(self._record, level, scale)

    def test(self, hypothesis: str, *, scale: str = "difference", over: Any = None) -> pd.Series:
        """Test a claim about the whole curve, by its largest t-ratio.

        Args:
            hypothesis: "zero" is rejected exactly when the band of `cate` leaves out no effect
                somewhere, and "constant" when the band of `cate(scale="centred")` does.
            scale: "difference" or "ratio".
            over: As in `cate`.

        Returns:
            The `statistic` and its `p_value`.

        Example:
            >>> print(fit.test("zero", over=(20, 35)).p_value < 0.001)
            True
        """
        _warn(answers.doubts_about(self._record, scale))
        return answers.test(self._record, hypothesis, scale, over)

    def contrast(self, a: Any, b: Any, level: float = 0.95) -> pd.Series:
        """Estimate the effect at `a` less the effect at `b`.

        Args:
            a, b: Each is one point or one group, chosen before looking at the curve. For several
                `by` columns, each is a tuple or a dict.
            level: The confidence level.

        Returns:
            The fields of `ate`.

        Example:
            >>> print(fit.contrast(30, 20).estimate < 0)  # the harm is greater at 30
            True
        """
        return answers.contrast(self._record, a, b, level)

    def trend(self, level: float = 0.95) -> pd.DataFrame:
        """Fit a straight line to the curve, by least squares in the target population.

        Args:
            level: The confidence level.

        Returns:
            The fields of `ate` for the intercept, for a slope in each numeric `by` column, and
            for a shift in each group but the first.

        Example:
            >>> list(fit.trend().index)
            ['intercept', 'mage']
        """
        return answers.trend(self._record, level)

    def sensitivity(
        self,
        outcome: float = USUAL_SHARE,
        treatment: float = USUAL_SHARE,
        level: float = 0.95,
        *,
        like: Any = None,
    ) -> pd.Series:
        """Bound the average effect under a confounder that is missing from the controls.

        Args:
            outcome: The share of the outcome's residual variance that the confounder explains.
            treatment: Its share of the variation in the inverse-propensity weights.
            level: The confidence level.
            like: A control whose linear partial R-squared with each stands in for the two shares.

        Returns:
            The bounds `lower` and `upper`, with their limits `confidence_lower` and
            `confidence_upper`; the share at which a bound reaches zero, `robustness_value`, and
            at which a limit does, `confidence_robustness_value`; and the two shares used.

        Example:
            >>> print(fit.sensitivity(like="medu").upper < 0)
            True
        """
        return Sensitivity(self._record).answer(level, like, outcome, treatment)

    def diagnostics(self) -> pd.DataFrame:
        """Describe the first stage's penalties, convergence and weights.

        Returns:
            A row for each arm and basis term. Look first at `effective_rows`: below 10, the bands
            under that term are not to be trusted. docs/results.md explains every column.

        Example:
            >>> print(fit.diagnostics().effective_rows.min() > 10)
            True
        """
        return pd.DataFrame(self._record.diagnosis.terms)

    def balance(self) -> pd.DataFrame:
        """Compare the arms' controls, before and after weighting by the propensity.

        Returns:
            A row for each control, with its treated minus control mean in standard deviations.

        Example:
            >>> list(fit.balance())
            ['before', 'after']
        """
        return pd.DataFrame(self._record.diagnosis.balance).set_index("control")

    def overlap(self) -> pd.DataFrame:
        """Count the rows of each arm by their fitted chance of treatment.

        Returns:
            A row for each bin, with its ends `from` and `to`, and counts `control` and `treated`.

        Example:
            >>> print(fit.overlap().treated.sum())
            864
        """
        return pd.DataFrame(self._record.diagnosis.overlap)

    def plot(
        self,
        ax: "plots.Canvas" = None,
        level: float = 0.95,
        *,
        scale: str = "difference",
        over: Any = None,
    ) -> "Axes":
        """Draw `cate`: a curve, groups, or slices along the first numeric `by` column.

        Where a thin tail would flatten the curve, the axes suit the middle of the data and a note
        says what lies beyond them. A range given as `over` is always shown whole.

        Args:
            ax: Matplotlib axes, or an empty figure, to draw on. The default is a new figure.
            level, scale, over: As in `cate`.

        Returns:
            The axes.

        Example:
            >>> fit.plot(over=(18, 35)).get_xlabel()
            'mage'
        """
        zoom: plots.Zoom = "if needed" if over is None else "never"
        _warn(answers.doubts_about(self._record, scale))
        return plots.plot_effect(answers.effect(self._record, scale, over), level, ax, zoom)

    def plot_balance(self, ax: "plots.Canvas" = None) -> "Axes":
        """Draw `balance()` for the 25 least balanced controls.

        Args:
            ax: As in `plot`.

        Returns:
            The axes.

        Example:
            >>> ax = fit.plot_balance()
        """
        return plots.plot_balance(self._record, ax)

    def plot_overlap(self, ax: "plots.Canvas" = None) -> "Axes":
        """Draw `overlap()` as two histograms, back to back.

        Args:
            ax: As in `plot`.

        Returns:
            The axes.

        Example:
            >>> ax = fit.plot_overlap()
        """
        return plots.plot_overlap(self._record, ax)

    def plot_sensitivity(self, ax: "plots.Canvas" = None, *, like: Any = None) -> "Axes":
        """Draw contours of the bound of `sensitivity` that is nearer zero.

        Args:
            ax: As in `plot`.
            like: A control, or a list of them, whose strength is marked for comparison.

        Returns:
            The axes.

        Example:
            >>> ax = fit.plot_sensitivity(like=["medu", "mmarried"])
        """
        return plots.plot_sensitivity(self._record, like, ax)

    def summary(self) -> Summary:
        """Describe the fit, with any reason to doubt its bands.

        Returns:
            Text that a notebook shows as it is.

        Example:
            >>> fit.summary().splitlines()[0]
            'Effect of mbsmoke (1 against 0) on bweight'
        """
        return Summary(Findings(self._record).written("summary.txt").rstrip())

    def report(
        self,
        folder: str | PathLike[str],
        level: float = 0.95,
        *,
        scale: str = "difference",
        over: Any = None,
        contrast: Any = None,
        like: Any = None,
        source: str | None = None,
    ) -> Path:
        """Write an HTML report, its references, CSV and LaTeX tables, PDF figures and the fit.

        Args:
            folder: Where to write. An earlier report there is replaced, and nothing else is.
            level, over: As in `cate`.
            scale: "difference" or "ratio".
            contrast: A pair of points or groups, as in `contrast`.
            like: A control, as in `sensitivity`.
            source: A name for the data, to show on the page.

        Returns:
            The path of the page.

        Example:
            >>> fit.report("smoking", contrast=(30, 20)).name
            'report.html'
        """
        from madml._report import report  # it imports Matplotlib, which most fits never need

        findings = Findings(self._record, level, scale, over, contrast, like, source)
        return report.write(findings, folder)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to a file that `madml.load` reads. A failure leaves any old file whole.

        Args:
            path: A file in a folder that exists. It is a NumPy archive, so ".npz" suits it.

        Example:
            >>> fit.save("smoking.npz")
        """
        storage.write(self._record, path)

    def __getstate__(self) -> bytes:
        return storage.to_bytes(self._record)

    def __setstate__(self, state: bytes | dict[str, Any]) -> None:
        object.__setattr__(self, "_record", storage.from_pickled(state))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from madml._report import report

        return report.html_text("notebook", Findings(self._record))


def load(path: str | PathLike[str]) -> Fit:
    """Read a saved fit. The file holds no code, and reading it needs neither data nor PyTorch.

    Args:
        path: A file that `Fit.save` wrote, in this release or an earlier one.

    Returns:
        A `Fit` that gives the same answers as the one that was saved.

    Example:
        >>> fit.save("smoking.npz")
        >>> madml.load("smoking.npz").cate().equals(fit.cate())
        True
    """
    return Fit(storage.read(path))


def _warn(doubts: list[str]) -> None:
    for text in doubts:
        warnings.warn(text, OverlapWarning, stacklevel=3)
