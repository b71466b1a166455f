"""What a file says beyond its values, kept in `DataFrame.attrs` for a fit's checks and report.

Each entry maps a column's name to plain data, so that pandas can still write the table to Parquet.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

CODES = "stata_codes"  # {label: number}, for a column that holds labels. SPSS and R share it.
LABELS = "value_labels"  # [[number, label], ...], for a column that holds numbers
VARIABLE_LABELS = "variable_labels"  # what a file calls the column, for a report's axes
GAP_CAUSES = "gap_causes"  # why cells that looked filled in a spreadsheet came out empty


def annotate(table: pd.DataFrame, key: str, entries: Mapping[Hashable, Any]) -> None:
    if entries:
        table.attrs[key] = dict(entries)


def annotation(table: pd.DataFrame, key: str, name: Hashable) -> Any:
    return table.attrs.get(key, {}).get(name)
