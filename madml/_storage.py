"""The saved-fit format: a NumPy .npz archive of plain arrays and one JSON header, no pickle.

A change of layout needs a new FORMAT_VERSION, a migration in `read`, and a sample file in tests.
"""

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

from madml._axes import Axis, Basis, Groups, Spline
from madml._diagnostics import Diagnosis
from madml._errors import InputError
from madml._estimate import Estimate
from madml._second_stage import Projection

FORMAT = "madml-fit"
FORMAT_VERSION = 2
PROJECTIONS = ("control", "treated", "average", "tested")
DAMAGE = (OSError, EOFError, LookupError, TypeError, ValueError, zipfile.BadZipFile, zlib.error)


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
    text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with replacing(path) as file:
        np.savez_compressed(file, header=text, **arrays)


@contextmanager
def reading_archive(
    path: str | os.PathLike[str], kind: str, newest: int
) -> Iterator[tuple[dict[str, Any], Mapping[str, np.ndarray]]]:
    """Open what `write_archive` wrote, and turn any sign of damage into one clear error."""
    if not Path(path).expanduser().is_file():
        raise InputError(f"There is no file {str(path)!r}. Check the path and the working folder.")
    try:
        with (
            Path(path).expanduser().open("rb") as file,
            np.load(file, allow_pickle=False) as arrays,
        ):
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != kind:
                raise KeyError(kind)
            if header["version"] > newest:
                raise InputError(
                    f"{str(path)!r} has format version {header['version']}, and this madml reads "
                    f"up to version {newest}. Upgrade madml."
                )
            yield header, arrays
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{str(path)!r} is not a {kind} file, or it is damaged. Check the path, or restore "
            "the file from a copy."
        ) from error


def write(estimate: Estimate, path: str | os.PathLike[str]) -> None:
    arrays = {"mean_terms": estimate.mean_terms}
    projections = (*estimate.arms, estimate.average, estimate.tested)
    for name, projection in zip(PROJECTIONS, projections):
        arrays |= {f"{name}_coef": projection.coef, f"{name}_influence": projection.influence}
    axes = [asdict(axis) for axis in estimate.basis.axes]
    for index, axis in enumerate(axes):
        if "knots" in axis:
            arrays |= {f"axis{index}_{field}": axis.pop(field) for field in ("knots", "coef")}
    header = {"format": FORMAT, "version": FORMAT_VERSION, "axes": axes}
    header |= {"diagnosis": asdict(estimate.diagnosis), "about": estimate.about}
    write_archive(path, header, arrays)


def read(path: str | os.PathLike[str]) -> Estimate:
    with reading_archive(path, FORMAT, FORMAT_VERSION) as (header, arrays):
        axes: list[Axis] = [
            Groups(axis["name"], tuple(axis["levels"]))
            if "levels" in axis
            else Spline(**axis, knots=arrays[f"axis{i}_knots"], coef=arrays[f"axis{i}_coef"])
            for i, axis in enumerate(header["axes"])
        ]

        def stored(name: str) -> Projection:
            return Projection(arrays[f"{name}_coef"], arrays[f"{name}_influence"])

        control, treated = stored("control"), stored("treated")
        return Estimate(
            Basis(tuple(axes)),
            (control, treated),
            stored("average"),
            # The tests of a version 1 fit use the variance of its bands.
            treated - control if header["version"] == 1 else stored("tested"),
            arrays["mean_terms"],
            Diagnosis(**header["diagnosis"]),
            header["about"],
        )
