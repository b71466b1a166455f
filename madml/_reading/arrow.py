"""Arrow tables, and whatever can become one: polars frames, Parquet and Feather files."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from madml._reading.cells import EXACT_INTEGERS


def arrow_columns(source: Any) -> list[str] | None:
    """Return the column names of a polars DataFrame or an Arrow table, and None for the rest."""
    if isinstance(source, pd.DataFrame) or not hasattr(source, "__arrow_c_stream__"):
        return None
    return getattr(source, "column_names", None) or getattr(source, "columns", None)


def from_arrow(source: Any, names: Sequence[Any]) -> pd.DataFrame:
    """Convert the named columns alone, so that the others cost nothing and cannot fail."""
    table = source[list(names)].to_arrow() if hasattr(source, "to_arrow") else source.select(names)
    return _with_exact_integers(table.to_pandas(ignore_metadata=True), table)


def read_parquet(path: Path) -> pd.DataFrame:
    """Read a file, or a folder of them with any partition columns."""
    import pyarrow as pa
    from pyarrow import dataset, parquet

    if path.is_dir():
        parts = dataset.dataset(path, partitioning="hive")
        # Arrow would go by the first file, where a column may be absent or wholly missing.
        schemas = [parts.schema, *(part.physical_schema for part in parts.get_fragments())]
        with suppress(pa.ArrowException):  # types that do not merge may still convert
            merged = pa.unify_schemas(schemas, promote_options="permissive")
            parts = dataset.dataset(path, merged, partitioning="hive")
        return _to_frame(parts.to_table())
    frame = _index_as_columns(pd.read_parquet(path))
    long = _long_floats(frame)
    return _with_exact_integers(frame, parquet.read_table(path, columns=long)) if long else frame


def read_feather(path: Path) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import feather

    with pa.OSFile(str(path)) as file:
        start = file.read(4)
        file.seek(0)
        if start == b"FEA1":  # version 1, which is older than Arrow's own file format
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*deprecated")
                return _to_frame(feather.read_table(file))
        is_stream = start == b"\xff\xff\xff\xff"
        return _to_frame((pa.ipc.open_stream if is_stream else pa.ipc.open_file)(file).read_all())


def _to_frame(table: Any) -> pd.DataFrame:
    return _with_exact_integers(_index_as_columns(table.to_pandas()), table)


def _index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a stored index into columns. It stays the index too, but gives up its names."""
    names = [name for name in frame.index.names if name is not None and name not in frame]
    for position, name in enumerate(names):
        frame.insert(position, name, frame.index.get_level_values(name))
    frame.index.names = [None if name in names else name for name in frame.index.names]
    return frame


def _long_floats(frame: pd.DataFrame) -> list[str]:
    floats = (name for name, dtype in frame.dtypes.items() if dtype == "float64")
    return [str(name) for name in floats if frame[name].abs().max() >= EXACT_INTEGERS]


def _with_exact_integers(frame: pd.DataFrame, table: Any) -> pd.DataFrame:
    """Undo pandas' turn to floats in a column with gaps, where it would merge long identifiers."""
    import pyarrow as pa

    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    for name in _long_floats(frame):
        if name in table.column_names and table[name].type in exact:
            frame[name] = table[name].to_pandas(types_mapper=exact.get).array
    return frame
