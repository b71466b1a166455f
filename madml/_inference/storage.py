"""The saved-fit format: a NumPy .npz archive of plain arrays and one JSON header, no pickle.

A change of layout needs a new FORMAT_VERSION, a migration in `_described`, and a fixture in tests.
"""

import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import numpy as np

from madml._basis.basis import Axis, Basis, Groups, Spline
from madml._errors import ARMS, InputError, Message, note, overlap_warning
from madml._inference.diagnostics import Diagnosis
from madml._inference.record import Facts, Record
from madml._second_stage.projection import Projection

FORMAT = "madml-fit"
FORMAT_VERSION = 4
PROJECTIONS: tuple[str, ...] = ("average", "tested", "arm_averages", "trend", "confounding")
PROJECTIONS += ("take_up", "average_take_up")
# A damaged zip header can claim encryption or an unknown compression, which are RuntimeErrors.
DAMAGE = (
    *(OSError, EOFError, LookupError, TypeError, ValueError, RuntimeError),
    *(zipfile.BadZipFile, zlib.error),
)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Write beside `path`, and take its place only once every byte is on the disk."""
    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write {str(path)!r}. Name a file in a folder that exists.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_archive(
    path: str | os.PathLike[str], header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    with replacing(path) as file:
        np.savez_compressed(file, header=_as_array(header), **arrays)


@contextmanager
def reading_archive(
    path: str | os.PathLike[str], kind: str, newest: int
) -> Iterator[tuple[dict[str, Any], Mapping[str, np.ndarray]]]:
    """Open what `write_archive` wrote, and turn any sign of damage into one clear error."""
    if not (source := Path(path).expanduser()).is_file():
        raise InputError(f"There is no file {str(path)!r}. Check the path and the working folder.")
    try:
        with source.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            # Check every entry now: one whose name is damaged would pass for one that is absent.
            if arrays.zip.testzip() is not None:
                raise zipfile.BadZipFile
            yield _header(arrays, kind, newest, repr(str(path))), arrays
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{str(path)!r} is not a {kind} file, or it is damaged. Check the path, or restore "
            "the file from a copy."
        ) from error


def write(record: Record, path: str | os.PathLike[str]) -> None:
    write_archive(path, *_pack(record))


def read(path: str | os.PathLike[str]) -> Record:
    with reading_archive(path, FORMAT, FORMAT_VERSION) as (header, arrays):
        return _unpack(header, arrays)


def to_bytes(record: Record) -> bytes:
    """Return the saved format, for a pickle to hold in place of any internal class."""
    header, arrays = _pack(record)
    buffer = io.BytesIO()
    np.savez(buffer, header=_as_array(header), **arrays)
    return buffer.getvalue()


def from_pickled(state: bytes | dict[str, Any]) -> Record:
    """Read what `to_bytes` gave, or the bare fields that the first release pickled."""
    if isinstance(state, bytes):
        with np.load(io.BytesIO(state), allow_pickle=False) as arrays:
            return _unpack(_header(arrays, FORMAT, FORMAT_VERSION, "This pickled fit"), arrays)
    fields = dict(vars(state["_estimate"]))
    header = {"diagnosis": vars(fields.pop("diagnosis")), "about": fields.pop("about")}
    return Record(**fields, **_described(header | {"version": 1}))


def _as_array(header: Mapping[str, Any]) -> np.ndarray:
    return np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)


def _header(arrays: Mapping[str, np.ndarray], kind: str, newest: int, source: str) -> Any:
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != kind:
        raise KeyError(kind)
    if header["version"] > newest:
        raise InputError(
            f"{source} has format version {header['version']}, and this madml reads up to "
            f"version {newest}. Upgrade madml."
        )
    return header


def _pack(record: Record) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = {"mean_terms": record.mean_terms}
    projections = dict(zip(ARMS, record.arms)) | {x: getattr(record, x) for x in PROJECTIONS}
    for name, projection in projections.items():
        if projection is not None:
            arrays |= {f"{name}_coef": projection.coef, f"{name}_influence": projection.influence}
    axes = [asdict(axis) for axis in record.basis.axes]
    for index, axis in enumerate(axes):
        if "knots" in axis:
            arrays |= {f"axis{index}_{field}": axis.pop(field) for field in ("knots", "coef")}
    header = {"format": FORMAT, "version": FORMAT_VERSION, "axes": axes, "arrays": list(arrays)}
    header |= {"diagnosis": asdict(record.diagnosis), "about": asdict(record.facts)}
    return header | {"messages": [message._asdict() for message in record.messages]}, arrays


def _unpack(header: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Record:
    """What an older version lacks takes its field's default."""
    if lost := set(header.get("arrays", [])) - set(arrays):
        raise KeyError(lost)
    axes: list[Axis] = [
        Groups(**axis | {"levels": tuple(axis["levels"])})
        if "levels" in axis
        else Spline(**axis, knots=arrays[f"axis{i}_knots"], coef=arrays[f"axis{i}_coef"])
        for i, axis in enumerate(header["axes"])
    ]
    stored: dict[str, Any] = {
        name: Projection(arrays[f"{name}_coef"], arrays[f"{name}_influence"])
        for name in (*ARMS, *PROJECTIONS)
        if f"{name}_coef" in arrays
    }
    stored |= {"arms": tuple(map(stored.pop, ARMS)), "mean_terms": arrays["mean_terms"]}
    return Record(Basis(tuple(axes)), **stored, **_described(header))


def _described(header: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Record` that a header of any version holds as JSON."""
    diagnosis, about = dict(header["diagnosis"]), dict(header["about"])
    if header["version"] >= 4:
        messages = [Message(**message) for message in header["messages"]]
    else:
        # Each kind of message had a list of its own. Data warnings were kept among the cautions.
        messages = [
            *map(overlap_warning, diagnosis.pop("warnings")),
            *(Message("caution", text) for text in about.pop("cautions")),
            *(Message("learned", text) for text in about.pop("learned", [])),
            *map(note, about.pop("notes")),
        ]
        about["formula_pieces"] = about.pop("formula_terms", [])
    return {"diagnosis": Diagnosis(**diagnosis), "facts": Facts(**about), "messages": (*messages,)}
