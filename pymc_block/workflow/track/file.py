"""The file that holds a `Track`: NumPy's zip of plain arrays, one of them a JSON header.

docs/formats.md describes the format. Nothing in it is pickled, so reading it runs no code.
"""

import datetime
import json
import os
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from pymc_block._util.messages import warn
from pymc_block._util.version import __version__
from pymc_block.labels.names import flat_index
from pymc_block.labels.partition import from_codes
from pymc_block.tracking.filter import Filter, Settings
from pymc_block.tracking.history import History, report_shapes
from pymc_block.tracking.state import restore, snapshot

FORMAT = 1
_NAME = "pymc_block.Track"


class Contents(NamedTuple):
    """``times`` are those of the reported rows, after that of the warm-up's last row."""

    memory: Filter
    history: History
    times: pd.Index
    warmup: int


def write(file: str | os.PathLike[str], contents: Contents) -> None:
    memory, history, times, warmup = contents
    blocks = memory.blocks
    header = {
        "name": _NAME,
        "format": FORMAT,
        "written_by": __version__,
        "warmup": warmup,
        "settings": asdict(memory.settings),
        "blocks": _write_index(blocks.labels),
        "variables": None if blocks.variables is None else _write_index(blocks.variables),
        "times": _write_index(times),
    }
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    arrays |= {"codes": blocks.codes} | {f"state.{k}": x for k, x in snapshot(memory).items()}
    arrays |= {f"history.{name}": history[name] for name in history.pieces}
    with _replacing(Path(file).expanduser().resolve()) as stream:
        np.savez(stream, **arrays)


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Write beside the file, sync and then rename, so that a crash leaves the old file whole."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {str(path.parent)!r} to save in; create it")
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    old = path.stat() if path.exists() else None
    try:
        draft.touch(0o666 if old is None else 0o600, exist_ok=False)
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if old is not None:
            for owner in (-1, old.st_uid):  # the group first: only root may change the owner
                with suppress(AttributeError, OSError):
                    os.chown(draft, owner, old.st_gid)
            with suppress(OSError):  # a file system without modes
                draft.chmod(old.st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # the new name lasts once its folder is synced, which Windows cannot do
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(file: str | os.PathLike[str]) -> Contents:
    with Path(file).expanduser().open("rb") as stream:
        try:
            with np.load(stream, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["name"] != _NAME:
                    raise KeyError("name")
                if header["format"] <= FORMAT:
                    return _contents(header, dict(archive))
        except (BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{str(file)!r} is not a file from Track.save, or it is damaged; "
                "run track on the data again"
            ) from error
    raise ValueError(
        f"{str(file)!r} has format {header['format']}, and this version reads up to {FORMAT}; "
        f"upgrade pymc-block to {header['written_by']} or later"
    )


def _contents(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    variables = header["variables"] and _read_index(header["variables"])
    blocks = from_codes(arrays["codes"], _read_index(header["blocks"]), variables)
    options: dict[str, Any] = {
        k: tuple(x) if isinstance(x, list) else x for k, x in header["settings"].items()
    }
    state = {key.removeprefix("state."): x for key, x in arrays.items()}
    reports = {name: arrays[f"history.{name}"] for name in report_shapes(blocks.n, blocks.K)}
    memory = restore(blocks, Settings(**options), state)
    return Contents(memory, History(reports), _read_index(header["times"]), header["warmup"])


def _write_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.CategoricalIndex):
        index = flat_index(list(index)).rename(index.name)
    return {
        "name": _encode(index.name),
        "dtype": str(index.dtype),
        "labels": [*map(_encode, index)],
    }


def _read_index(saved: dict[str, Any]) -> pd.Index:
    labels, name = [*map(_decode, saved["labels"])], _decode(saved["name"])
    if saved["dtype"].startswith("datetime64") and labels[0].tz is not None:
        return _in_zone(labels, saved["dtype"]).rename(name)
    return pd.Index(labels, dtype=saved["dtype"], name=name, tupleize_cols=False)


def _in_zone(labels: list[pd.Timestamp], dtype: str) -> pd.DatetimeIndex:
    """Times with offsets from UTC, in the zone that the text of their dtype describes."""
    unit, zone = dtype.removeprefix("datetime64[").removesuffix("]").split(", ", 1)
    instants = pd.to_datetime(labels, utc=True).as_unit(unit)
    clocks = pd.DatetimeIndex([label.tz_localize(None) for label in labels])
    if file := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([\w/+-]+)'\)", zone):
        zone = f"dateutil/{file[1]}"
    # With the greatest offset, no midnight falls back into the day before.
    fixed = datetime.timezone(max(label.utcoffset() for label in labels))
    for candidate in (zone, fixed):
        with suppress(KeyError, OSError, TypeError, ValueError):
            times = instants.tz_convert(candidate)
            if times.tz is not None and (times.tz_localize(None) == clocks).all():
                return times
    warn(
        f"the time zone {zone} cannot be restored here, so the same instants are shown in {fixed}; "
        "give the rows a named zone, as with data.tz_convert('Europe/Vienna'), before tracking"
    )
    return instants.tz_convert(fixed)


def _encode(label: object) -> object:
    """A label as JSON: itself, or a list that starts with the name of its type."""
    match label:
        case np.datetime64() | datetime.datetime():
            return ["time", pd.Timestamp(label).isoformat()]
        case np.timedelta64() | datetime.timedelta():
            return ["duration", pd.Timedelta(label).isoformat()]
        case np.generic():
            return _encode(label.item())
        case None | str() | int() | float():
            return label
        case datetime.date():
            return ["date", label.isoformat()]
        case pd.Period():
            return ["period", label.ordinal, label.freqstr]
        case pd.Interval():
            return ["interval", _encode(label.left), _encode(label.right), label.closed]
        case tuple():
            return ["tuple", *map(_encode, label)]
    raise TypeError(
        f"the label {label!r} is a {type(label).__name__}, which cannot be saved; "
        "name the rows, columns and blocks with text, numbers, dates or tuples of these"
    )


_DECODERS: dict[str, Callable[..., object]] = {
    "time": pd.Timestamp,
    "duration": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "tuple": lambda *parts: parts,
}


def _decode(saved: Any) -> Any:
    return _DECODERS[saved[0]](*map(_decode, saved[1:])) if isinstance(saved, list) else saved
