"""Write a fit's report: the page, the tables, the figures and the fit itself.

In a spreadsheet, in LaTeX and in a browser alike, the user's names stay plain text.
"""

import io
import re
import unicodedata
from base64 import b64encode
from collections import defaultdict
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path

import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from madml._errors import InputError
from madml._inference import storage
from madml._inference.region import show
from madml._report import plots
from madml._report.findings import Findings, number

TABLES = "cate ate tests diagnostics balance overlap trend contrast sensitivity take_up screen"
# Every file that a report may write, so that a caller can check for a clash before it fits.
FILES = (
    *(f"{name}.csv" for name in TABLES.split()),
    *(f"{name}.pdf" for name in ("cate", "cate_middle", "sensitivity", "balance", "overlap")),
    *("estimates.tex", "references.bib", "fit.npz", "report.html"),
)
OUR_BIBLIOGRAPHY = "% The works that report.html cites. madml replaces this file with each report."
# A spreadsheet runs a cell that starts like this as a formula, unless it is just a number.
FORMULA = re.compile(r"(?![-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\Z)(\s*[-+=@]|[\t\r])")
# What pdfLaTeX cannot read as text, but has a command for in mathematics.
MATHEMATICS = {"≥": r"\geq", "≤": r"\leq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty"}
MATHEMATICS |= {"\N{MINUS SIGN}": "-", "′": "'", "λ": r"\lambda", "Λ": r"\Lambda"}
MATHEMATICS |= {c: "\\" + unicodedata.name(c).split()[-1].lower() for c in "αβγδεζηθικμνξπρστυφχψω"}
MATHEMATICS |= {c: "\\" + unicodedata.name(c).split()[-1].title() for c in "ΓΔΘΞΠΣΦΨΩ"}
ENGINE = "% If pdfLaTeX lacks a character here, use XeLaTeX or LuaLaTeX, with a font that has it."
LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {character: f"${command}$" for character, command in MATHEMATICS.items()}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
)


def write(findings: Findings, folder: str | PathLike[str]) -> Path:
    """Make every file in memory first, so that a mistake leaves an earlier report as it was."""
    place, figures = usable_folder(folder), _draw(findings)
    texts = {f"{name}.csv": csv_text(table) for name, table in findings.tables.items()}
    latex = findings.written("estimates.tex", latex=lambda text: text.translate(LATEX))
    texts["estimates.tex"] = latex if latex.isascii() else f"{ENGINE}\n{latex}"
    files = {f"{name}.pdf": _render(figure, "pdf") for name, figure in figures.items()}
    bib = place / "references.bib"  # a paper's folder often has its own, which must not be lost
    if bib.exists() and OUR_BIBLIOGRAPHY.encode() not in bib.read_bytes():
        bib = place / "madml_references.bib"
    page = html_text("page", findings, files=[*texts, *files, bib.name, "fit.npz"], figures=figures)
    texts |= {"report.html": page, bib.name: _bibliography(page)}
    files |= {name: text.encode(errors="replace") for name, text in texts.items()}

    place.mkdir(parents=True, exist_ok=True)
    storage.write(findings.record, place / "fit.npz")
    for name, content in files.items():
        with storage.replacing(place / name) as file:
            file.write(content)
    return place / "report.html"


def usable_folder(folder: str | PathLike[str]) -> Path:
    place = Path(folder).expanduser()
    nearest = next(path for path in (place, *place.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{str(nearest)!r} is a file, so it cannot hold a report. Name a folder.")
    return place


def _draw(findings: Findings) -> dict[str, Figure]:
    """Use bare figures, which pyplot never hears of: none is shown, and none needs closing."""
    record, curve, level = findings.record, findings.curve, findings.level
    figures: dict[str, Figure] = defaultdict(Figure)
    labels = record.facts.variable_labels
    plots.plot_effect(curve, level, figures["cate"], "never", labels)
    if curve.region.middle() is not None:
        plots.plot_effect(curve, level, figures["cate_middle"], "always", labels)
    plots.plot_balance(record, figures["balance"])
    plots.plot_overlap(record, figures["overlap"])
    if "sensitivity" in findings.tables:
        plots.plot_sensitivity(record, findings.like, figures["sensitivity"])
    return figures


def _render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    undated = {"CreationDate": None} if kind == "pdf" else None  # so that a rerun gives no diff
    figure.savefig(buffer, format=kind, dpi=150, metadata=undated)
    return buffer.getvalue()


def csv_text(table: pd.DataFrame) -> str:
    safe = table.rename(columns=_as_text)
    for name in safe.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        safe[name] = safe[name].map(_as_text)
    return safe.to_csv(index=False, lineterminator="\r\n")


def html_text(template: str, findings: Findings, **more: object) -> str:
    tools = {"table": _html_table, "draw": _render, "base64": b64encode}
    return findings.written(f"{template}.html", **tools, **more)


def _bibliography(page: str) -> str:
    works = Path(__file__).with_name("references.bib").read_text("utf-8")
    entries = re.findall(r"(@\w+\{(\w+),[^@]*)", works)
    return "\n".join([OUR_BIBLIOGRAPHY, *(x for x, key in entries if f'title="{key}">' in page)])


def _html_table(
    frame: pd.DataFrame, digits: Callable[[float], str] = number, by: Iterable[str] = ()
) -> str:
    """The columns in `by` are the user's, so their names and digits are kept."""
    shown = frame.apply(lambda column: column.map(show) if column.name in by else column)
    shown.columns = [name if name in by else name.replace("_", " ") for name in shown]
    with pd.option_context("display.max_colwidth", None):
        return Markup(f"<div>{shown.to_html(index=False, border=0, float_format=digits)}</div>")


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and FORMULA.match(value) else value
