"""The keywords that several functions share, and their conversion to the options of a study.

The command line makes its flags and their help from these docstrings and those of the functions.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date, datetime
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, TypeVar

from mpcd.studies.options import Outputs, Study
from mpcd_adapters.tables.hints import Hints
from mpcd_models.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

File: TypeAlias = str | PathLike[str]
Table: TypeAlias = "File | pd.DataFrame | pd.Series[Any]"
Time: TypeAlias = str | datetime
Repeated: TypeAlias = str | float | Sequence[str | float] | Mapping[str, str | float]
"""For a flag that may be repeated: one value or several. `{"J12": 30}` stands for `"J12=30"`."""
T = TypeVar("T")


class TableKeywords(TypedDict, total=False):
    """How to read a table that leaves a doubt. Every function that reads a table takes these.

    Attributes:
        file_timezone: The time zone of the table's times, if it is not the site's.
        stamps: Which end of its interval a time in the table marks.
        where: Read only the rows that have this, as COLUMN=VALUE.
        date_order: For a table whose dates read both ways.
        decimal: For a table whose numbers read both ways.
        sheet: The name of the sheet to read, in a workbook with several.
    """

    file_timezone: str | None
    stamps: Literal["start", "end"] | None
    where: Repeated | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    decimal: Literal["point", "comma"] | None
    sheet: str | None


class PlanKeywords(TableKeywords, total=False):
    """The search and its limits, for `plan` and `replay`. They override the site file.

    Attributes:
        method: The planner, such as milp. `mpcd compare --help` lists them all.
        time_limit: Seconds for each plan.
        seed: The seed of a random search.
        iterations: End the search after so many iterations, so that it repeats exactly.
        grid: Switch only at multiples of so many minutes.
        max_starts: The most starts of each pump in 24 h.
        never_full: No tank may reach its top.
        end: Tanks end no lower than they start, which is the default, or with "own" no lower than
            they end under today's control if that is lower.
        tariff: For an .inp file: a tariff sheet, or prices such as 0.2,23:00-07:00=0.08.
        continue_unbalanced: Go on where the EPANET model would halt.
        units: For what is shown. JSON, CSV and frames stay metric.
        min_pressure: Metres at every customer, or at one node as NODE=30.
        variable_speed: A pump of the model that has a variable-speed drive.
        min_chlorine: The least chlorine at every customer of a model, in mg/l.
        dose: Chlorine in mg/l at sources and pump inlets, or at one node as NODE=0.5.
        bulk_decay: The rate at which chlorine decays in the water, per day.
    """

    method: str | None
    time_limit: float | None
    seed: int | None
    iterations: int | None
    grid: int | None
    max_starts: int | None
    never_full: bool
    end: Literal["start", "own"] | None
    tariff: File | None
    continue_unbalanced: bool
    units: Literal["metric", "US"] | None
    min_pressure: Repeated | None
    variable_speed: Repeated | None
    min_chlorine: float | None
    dose: Repeated | None
    bulk_decay: float | None


_REPEATED = "where", "min_pressure", "variable_speed", "dose", "pump_out", "extra_flow"


def checked(name: str, value: object, kind: type[T]) -> T:
    """`value` as a `kind`, or an `InputError` that names it. Text may spell a number or a path."""
    from pydantic import TypeAdapter, ValidationError

    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        wanted = error["msg"].replace("Input should", "must")
        raise InputError(f"{error['loc'][0] if error['loc'] else name}: {wanted}") from None


def as_flags(keywords: Mapping[str, object]) -> dict[str, Any]:
    """The keywords that are set, each as it would be typed on the command line."""

    def typed(name: str, value: object) -> object:
        if name in _REPEATED and isinstance(value, Mapping):
            return [f"{key}={item}" for key, item in value.items()]
        if name in _REPEATED:
            return list(map(str, value)) if isinstance(value, list | tuple | set) else [str(value)]
        if isinstance(value, date):
            return value.isoformat()
        return str(value) if isinstance(value, PathLike) or name == "tariff" else value

    return {name: typed(name, value) for name, value in keywords.items() if value is not None}


def refuse_unknown(keywords: Mapping[str, object], known: type) -> None:
    for name in keywords.keys() - known.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")


def hints_of(keywords: Mapping[str, object]) -> Hints:
    refuse_unknown(keywords, TableKeywords)
    return checked("", as_flags(keywords), Hints)


def study_of(keywords: Mapping[str, object]) -> tuple[Study, Outputs]:
    """Sorts the keywords of `plan` or `replay` into what to study and what to write."""
    given = as_flags(keywords) | {"began": time.monotonic()}
    options = checked("", given | {"hints": given}, Study)
    return options, checked("", given | {"inp": given.get("export_inp")}, Outputs)


def zone_of(table: "Table") -> str | None:
    """The name of a frame's time zone, if it has one."""
    zone = getattr(getattr(table, "index", None), "tz", None)
    return getattr(zone, "key", None) or ("UTC" if str(zone) == "UTC" else None)


class Tables:
    """Saves frames as CSV files in a folder, so that one reader serves both frames and files."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def path(self, name: str, table: "Table") -> Path:
        import pandas as pd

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
        """A message without the folder's name, which means nothing to the caller."""
        return text.replace(f"{self._folder}/", "")


@contextmanager
def tables() -> Iterator[Tables]:
    with TemporaryDirectory(prefix="mpcd-") as folder:
        saved = Tables(Path(folder))
        try:
            yield saved
        except InputError as error:
            raise InputError(saved.plain(str(error))) from None
