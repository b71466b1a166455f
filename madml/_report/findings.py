"""What a fit found, in numbers and in words. The summary and the report both lay these out."""

import math
import re
import textwrap
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from madml._errors import ARMS, InputError, Level, listing, require_choice, rough, texts
from madml._inference import answers
from madml._inference.curves import SCALES, Curve
from madml._inference.record import Facts, Record
from madml._inference.region import show, show_point
from madml._inference.sensitivity import Sensitivity

SHARES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)  # of the data, at which a report tabulates
SUMMARY_SHARES = (0.1, 0.5, 0.9)
BULLET = textwrap.TextWrapper(88, "- ", "  ", break_long_words=False, break_on_hyphens=False)
FACT = textwrap.TextWrapper(100, "", " " * 9, break_long_words=False, break_on_hyphens=False)
# What each target is called, and what its compliers are.
TARGETS = {
    "all": ("everyone in the sample", "the compliers"),
    "treated": ("the treated", "the treated compliers"),
    "control": ("the controls", "the untreated compliers"),
    "overlap": ("the overlap population", "the compliers in the overlap population"),
}
GLOSSES = {
    "control": " (the untreated)",
    "overlap": ", which weights each row by p(1 - p) for a propensity p",
}
HEADINGS: dict[str, tuple[Level, ...]] = {
    "Warnings": ("overlap", "data", "caution"),
    "Assumptions": ("assumption",),
    "Learned controls": ("learned",),
    "Notes": ("note",),
}
SMOOTHNESS = (
    "The band holds the true curve if that is smooth at the spacing of the knots. A narrower "
    "bend, too faint for the data to show, can be missed."
)
MOST_SCREENED = 10  # variables that are shown
MOST_NAMES = 30  # of controls, or of a formula's pieces
# The command sets this, so that its users read of options where a fit's messages name Python calls.
RESPELL: ContextVar[Callable[[str], str]] = ContextVar("RESPELL", default=str)


class Summary(str):
    """Text that a notebook or a prompt shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


@dataclass
class Findings:
    """The fields are the arguments of `Fit.report`. The summary takes their defaults."""

    record: Record
    level: float = 0.95
    scale: str = "difference"
    over: Any = None
    contrast: Any = None
    like: Any = None
    source: str | None = None

    def __post_init__(self) -> None:
        record, level, scale, over = self.record, self.level, self.scale, self.over
        require_choice("scale", scale, SCALES)
        self.facts = facts = record.facts
        control, treated = facts.arms
        self.title = f"Effect of {facts.treatment} ({treated} against {control}) on {facts.outcome}"
        self.curve, self.percent = answers.effect(record, scale, over), f"{100 * level:g}%"
        self.ate = answers.ate(record, level, scale)
        self.region, self.rounded = self.curve.region, rounding(self.ate["std_error"])
        self.take_up = record.take_up and Curve(record, projection=record.take_up)
        hypotheses = ["zero", "constant"] if self.curve.varies else ["zero"]
        self.tests = pd.DataFrame([answers.test(record, x, scale, over) for x in hypotheses])
        said = {heading: texts(record.messages, *levels) for heading, levels in HEADINGS.items()}
        said["Warnings"] += answers.doubts_about(record, scale)
        self.messages = {heading: list(map(RESPELL.get(), said[heading])) for heading in said}
        # How the basis was chosen, and what the band of a curve assumes.
        assumed = [] if self.region.along is None else [SMOOTHNESS]
        self.about_basis = " ".join([*texts(record.messages, "basis"), *assumed])

    def excerpt(self, curve: Curve, shares: Any = SHARES) -> pd.DataFrame:
        """Return a curve at typical points, for people to read, with their labels as its index."""
        table = curve.table(self.region.typical_grid(shares), self.level)
        points = table.to_dict("records")
        return table.set_axis([show_point(point, self.region.names) for point in points])

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that become CSV files."""
        record, region, level, like = self.record, self.region, self.level, self.like
        tables = {
            "cate": self.curve.table(region.display_grid(), level),
            "ate": self.ate.to_frame().T,
            "tests": self.tests.reset_index(names="hypothesis"),
            "diagnostics": pd.DataFrame(record.diagnosis.terms),
            "balance": pd.DataFrame(record.diagnosis.balance),
            "overlap": pd.DataFrame(record.diagnosis.overlap),
        }
        if record.trend is not None and region.along is not None:
            tables["trend"] = answers.trend(record, level).reset_index()
        if self.take_up:
            tables["take_up"] = self.take_up.table(region.display_grid(), level)
        if record.facts.screen:
            tables["screen"] = pd.DataFrame(record.facts.screen)
        if (contrast := self.contrast) is not None:
            if not isinstance(contrast, list | tuple) or len(contrast) != 2:
                raise InputError(
                    f"contrast={contrast!r}: give two points or groups, such as (30, 20)."
                )
            a, b = contrast
            difference = answers.contrast(record, a, b, level)
            tables["contrast"] = pd.DataFrame([{"a": show(a), "b": show(b), **difference}])
        # An experiment has no confounder to miss, and an old fit lacks what the bounds need.
        if like is not None or (record.confounding and record.facts.propensity is None):
            cases = {"3% of each": None} | ({} if like is None else {f"like {like}": like})
            bounds = {case: Sensitivity(record).answer(level, x) for case, x in cases.items()}
            tables["sensitivity"] = pd.DataFrame(bounds).T.reset_index(names="confounder")
        return tables

    def describe(self) -> dict[str, str]:
        """Say what was fitted to what, in labelled lines."""
        record, facts = self.record, self.facts
        penalties = f"{facts.penalty} penalties and " if facts.penalty else ""
        controls = len(record.diagnosis.balance["control"])
        lines = {"Sample": f"{_count_rows(facts)}; {controls:,} controls", "Target": _target(facts)}
        if record.average_take_up is not None:
            share = answers.single(record, record.average_take_up, 0.95, "take-up")
            lines["Take-up"] = (
                f"{instrument_arms(facts)[1]} changes the share who are treated by "
                f"{share['estimate']:+.3f} (standard error {share['std_error']:.3f})"
            )
        if facts.formula_pieces:
            lines["Formula"] = listing(facts.formula_pieces, MOST_NAMES)
        lines["Basis"] = record.basis.description
        lines["Method"] = f"{facts.method}, with {penalties}seed {facts.seed}"
        if facts.propensity is not None:
            whose = "the propensity" if facts.instrument is None else "the instrument's propensity"
            lines["Design"] = f"{whose} is known ({facts.propensity}), and is not estimated"
        return lines

    def screened(self) -> pd.DataFrame:
        """Return the strongest variables of the fit's screen, as text."""
        table = pd.DataFrame(self.facts.screen).head(MOST_SCREENED)
        for name in ("p_value", "adjusted_p_value"):
            table[name] = [p_value(p).removeprefix("p ").removeprefix("= ") for p in table[name]]
        return table.assign(spread=table["spread"].map(number))

    def written(self, template: str, **more: Any) -> str:
        """Fill in a template, which sees what this module and the findings hold, and `more`."""
        import jinja2  # here, so that it does not slow every import of madml

        files = (Path(__file__).with_name(f"{name}.jinja") for name in ("shared", template))
        source = "".join(file.read_text("utf-8") for file in files)
        # An indented line of the template continues the line above it.
        source, is_html = re.sub(r"\n +", " ", source), template.endswith("html")
        options: dict[str, Any] = {"autoescape": is_html, "trim_blocks": not is_html}
        text = jinja2.Template(source, undefined=jinja2.StrictUndefined, **options)
        return text.render(globals() | vars(self), findings=self, **more)


def among(facts: Facts) -> str:
    people, compliers = TARGETS[facts.target]
    if facts.instrument is not None:
        return f" among {compliers}"
    return {"all": "", "overlap": f" in {people}"}.get(facts.target, f" among {people}")


def instrument_arms(facts: Facts) -> list[str]:
    """Name the arms that an instrument makes, if there is one, with the encouraged arm last."""
    return [f"{facts.instrument} = {value}" for value in facts.instrument_arms]


def _count_rows(facts: Facts) -> str:
    control, treated = [f"with {arm}" for arm in instrument_arms(facts)] or ARMS
    text = f"{sum(facts.rows):,} rows, {facts.rows[1]:,} {treated}"
    lacking, others = facts.missing_outcomes, sum(facts.rows[2:]) - facts.missing_outcomes
    if lacking:
        text += f" and {facts.rows[0]:,} {control} that have an outcome, {lacking:,} that have none"
    elif others:
        text += f", {facts.rows[0]:,} {control}"
    text += f" and {others:,} in other arms" if others else ""
    text += "" if facts.cluster is None else f", in {facts.units:,} clusters of {facts.cluster}"
    return text if facts.weights is None else f"{text}, weighted by {facts.weights}"


def _target(facts: Facts) -> str:
    people, compliers = TARGETS[facts.target]
    text = people + GLOSSES.get(facts.target, "")
    if facts.instrument is not None:
        text = f"{compliers}, whose {facts.treatment} follows {facts.instrument}"
    if facts.dropped_rows:
        whom = f"{text}, in the complete rows" if among(facts) else "the complete rows"
        return f"{whom} only; {facts.dropped_rows:,} with gaps were dropped"
    return text


def number(value: float) -> str:
    return rough(value, figures=4)


def rounding(std_error: float) -> Callable[[float], str]:
    """Show a standard error to three figures, and everything else to the same place."""
    places = 2 - math.floor(math.log10(max(std_error, 1e-300)))
    style = f",.{max(places, 0)}f" if -9 < places < 9 else ".4g"
    return lambda value: f"{value:{style}}"


def p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
