"""The keywords that several functions share, and their conversion to what the flags would give."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar

import pandas as pd
from pydantic import TypeAdapter, ValidationError

from mpcd.studies.options import Study
from mpcd_adapters.tables.hints import Hints
from mpcd_models.errors import InputError

File: TypeAlias = str | PathLike[str]
Table: TypeAlias = "File | pd.DataFrame | pd.Series[Any]"
Repeated: TypeAlias = str | float | Sequence[str | float] | Mapping[str, str | float]
T = TypeVar("T")


class TableKeywords(TypedDict, total=False):
    """For a table that leaves a doubt. Every function but `load_site` takes them."""

    file_timezone: str | None
    """The zone of the table's times, if it is not the site's."""
    stamps: Literal["start", "end"] | None
    """Which end of its interval a time marks."""
    where: Repeated | None
    """Read only such rows, as in `{"Node": "NORTH"}`."""
    date_order: Literal["dmy", "mdy", "ymd"] | None
    """For dates that read both ways."""
    decimal: Literal["point", "comma"] | None
    """For numbers that read both ways."""
    sheet: str | None
    """Of a workbook with several tables."""


class PlanKeywords(TableKeywords, total=False):
    """The search and its limits, for `plan` and `replay`. They override the site file."""

    method: str | None
    """The planner, such as `"milp"`."""
    time_limit: float | None
    """Seconds for each plan."""
    seed: int | None
    """For a random search."""
    iterations: int | None
    """End the search after so many, so that it repeats exactly."""
    grid: int | None
    """Switch only at multiples of so many minutes."""
    max_starts: int | None
    """For each pump and 24 h."""
    never_full: bool
    """No tank may reach its top."""
    end: Literal["start", "own"]
    """End no lower than the start, or with `"own"` than the baseline ends if that is lower."""
    tariff: File | None
    """For an `.inp` file: a tariff sheet, or prices such as `"0.2,23:00-07:00=0.08"`."""
    continue_unbalanced: bool
    """Go on where the EPANET model would halt."""
    units: Literal["metric", "US"] | None
    """For charts and reports. Fields and frames stay metric."""
    min_pressure: Repeated | None
    """Metres at every customer, or by node as in `{"J12": 30}`."""
    variable_speed: str | Sequence[str] | None
    """The pumps of a model that have a drive."""
    min_chlorine: float | None
    """In mg/l, at every customer of a model."""
    dose: Repeated | None
    """Chlorine in mg/l at sources and pump inlets, or by node."""
    bulk_decay: float | None
    """Of chlorine in the water, per day."""


_REPEATED = "where", "min_pressure", "variable_speed", "dose", "pump_out", "extra_flow"


def checked(name: str, value: object, kind: type[T]) -> T:
    """Text is taken for a number or a path, as on the command line."""
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        wanted = error["msg"].replace("Input should", "must")
        raise InputError(f"{error['loc'][0] if error['loc'] else name}: {wanted}") from None


def as_flag(name: str, value: object) -> object:
    if value is None:
        return None
    if name in _REPEATED:
        if isinstance(value, Mapping):
            return [f"{key}={item}" for key, item in value.items()]
        return list(map(str, value)) if isinstance(value, list | tuple | set) else [str(value)]
    if isinstance(value, date):
        return value.isoformat()
    return str(value) if isinstance(value, PathLike) or name == "tariff" else value


def hints_of(keywords: Mapping[str, object], allowed: type = TableKeywords) -> Hints:
    for name in keywords.keys() - allowed.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")
    given = {k: as_flag(k, v) for k, v in keywords.items() if k in TableKeywords.__annotations__}
    return checked("", given, Hints)


def study_of(keywords: Mapping[str, object], **more: object) -> Study:
    hints = hints_of(keywords, PlanKeywords)
    given = {name: as_flag(name, value) for name, value in {**keywords, **more}.items()}
    return checked("", given | {"hints": hints}, Study)


def zone_of(table: "Table") -> str | None:
    """The name of a frame's time zone, if it has one."""
    zone = getattr(getattr(table, "index", None), "tz", None)
    return getattr(zone, "key", None) or ("UTC" if str(zone) == "UTC" else None)


class Tables:
    """Frames are read as the files that they would be saved as, so the same rules hold for both."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def path(self, name: str, table: "Table") -> Path:
        if not isinstance(table, pd.DataFrame | pd.Series):
            return checked(name, table, Path)
        frame = table.to_frame(table.name or "value") if isinstance(table, pd.Series) else table
        numbered = pd.api.types.is_integer_dtype(frame.index) and not frame.index.name
        labels = [label or "time" for label in frame.index.names]
        frame.to_csv(path := self._folder / f"{name} frame", index=not numbered, index_label=labels)
        return path

    def optional(self, name: str, table: "Table | None") -> Path | None:
        return None if table is None else self.path(name, table)

    def plain(self, text: str) -> str:
        """Without the folder, which will be gone."""
        return text.replace(f"{self._folder}/", "")


@contextmanager
def tables() -> Iterator[Tables]:
    with TemporaryDirectory(prefix="mpcd-") as folder:
        saved = Tables(Path(folder))
        try:
            yield saved
        except InputError as error:
            raise InputError(saved.plain(str(error))) from None
