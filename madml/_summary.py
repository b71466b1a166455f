"""Write a fit's summary."""

import math
import textwrap
from typing import NamedTuple

import pandas as pd

from madml._estimate import Estimate

BULLET = textwrap.TextWrapper(88, "- ", "  ", break_long_words=False, break_on_hyphens=False)
HYPOTHESES = {"zero": "no effect anywhere", "constant": "a constant effect"}


class Summary(str):
    """Text that a notebook or a prompt shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


class Account(NamedTuple):
    """What a fit has to say in words, for the summary and the report to lay out."""

    title: str
    facts: dict[str, str]
    warnings: list[str]
    notes: list[str]


def account(estimate: Estimate) -> Account:
    about = estimate.about
    control, treated = about["arms"]
    sample = f"{sum(about['rows']):,} rows, {about['rows'][1]:,} treated"
    if about["cluster"] is not None:
        sample += f", in {about['units']:,} clusters of {about['cluster']}"
    if about["weights"] is not None:
        sample += f", weighted by {about['weights']}"
    return Account(
        f"Effect of {about['treatment']} ({treated} against {control}) on {about['outcome']}",
        {
            "Sample": f"{sample}; {len(estimate.diagnosis.balance['control']):,} controls",
            "Basis": estimate.basis.description,
            "Method": "{method}, with {penalty} penalties and seed {seed}".format_map(about),
        },
        [*estimate.diagnosis.warnings, *about["cautions"]],
        list(about["notes"]),
    )


def write_summary(
    estimate: Estimate, ate: pd.Series, effects: pd.DataFrame | None, tests: list[pd.Series]
) -> Summary:
    words = account(estimate)
    # Show the standard error to three figures, and everything else to the same place.
    places = 2 - math.floor(math.log10(max(ate["std_error"], 1e-300)))
    style = f",.{max(places, 0)}f" if -9 < places < 9 else ".4g"
    lines = [
        words.title,
        *(f"{name + ':':9}{fact}" for name, fact in words.facts.items()),
        "",
        f"ATE {ate['estimate']:{style}} (standard error {ate['std_error']:{style}}), "
        f"95% interval {ate['lower']:{style}} to {ate['upper']:{style}}",
    ]
    if effects is not None:
        columns = list(effects.columns[len(estimate.basis.axes) :])
        formats = dict.fromkeys(columns, lambda value: f"{value:{style}}")
        table = effects.to_string(index=False, formatters=formats, float_format="{:.6g}".format)
        lines += ["", "Effects, with 95% pointwise intervals and the 95% uniform band:", table]
    lines.append("")
    for test in tests:
        p_value = "p < 0.001" if test["p_value"] < 0.001 else f"p = {test['p_value']:.3f}"
        lines.append(f"Test of {HYPOTHESES[str(test.name)]}: {p_value}")
    for heading, messages in (("Warnings:", words.warnings), ("Notes:", words.notes)):
        if messages:
            lines += ["", heading, *map(BULLET.fill, messages)]
    return Summary("\n".join(lines))
