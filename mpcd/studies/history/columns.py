"""Which series holds what, and its values in mpcd's units."""

from contextlib import suppress

import numpy as np
import pandas as pd

from mpcd.site.fields import KeyProblem, refer
from mpcd.site.site import Site
from mpcd.site.telemetry import (
    WITNESSES,
    Column,
    FlowColumn,
    PowerColumn,
    StatusColumn,
    TankColumn,
    TelemetrySection,
)
from mpcd_adapters.tables.names import find
from mpcd_adapters.tables.samples import Samples
from mpcd_adapters.tables.series import counted
from mpcd_adapters.units import Kind, factor
from mpcd_models.errors import InputError

FASTEST = 1.5
"""The highest speed that is believed, as a share of a pump's full speed."""
STRAY_SHARE = 0.05
"""A status with a greater share of unknown values has a code that the site file must explain."""


def check_names(site: Site) -> None:
    """Refuses a key of [telemetry] that names nothing in the plant."""
    plant, mapped = site.plant, site.file.telemetry
    pumping = "station or pump", [*(station.name for station in plant.stations), *plant.pumps]
    known = {"tanks": ("tank", plant.tank_names), "pumps": ("pump", plant.pumps)}
    known |= {"valves": ("valve", (*plant.valves, *sorted(plant.transfer_valves)))}
    try:
        for key, name, _ in mapped.entries:
            if key not in WITNESSES:  # which are checked with the site file
                refer((key, name), name, *known.get(key, pumping))
        for tank in plant.tanks:
            column = mapped.tanks.get(tank.name)
            if column and column.kind is Kind.LENGTH and not tank.curve:
                mend = "add the tank's diameter or volume_curve"
                raise KeyProblem(("tanks", tank.name), f"a level needs a shape; {mend}")
    except KeyProblem as error:
        key = ".".join(map(str, error.path))
        raise InputError(f"{site.path}: telemetry.{key}: {error}") from None


def with_own_names(site: Site, found: Samples) -> TelemetrySection:
    """The site's mapping, and the columns that are named after a tank, station, pump or valve."""
    plant, mapped = site.plant, site.file.telemetry
    labels = [label for label in found.series if label not in mapped.columns]
    pumping = [*(station.name for station in plant.stations), *plant.pumps]
    changes = {}
    for key, names, form in (
        ("tanks", plant.tank_names, TankColumn),
        ("flows", pumping, FlowColumn),
        ("power", pumping, PowerColumn),
        ("pumps", plant.pumps, None),
        ("valves", plant.valves, None),
    ):
        changes[key] = columns = dict(getattr(mapped, key))
        for name in (name for name in names if name not in columns):
            if not form and name in mapped.valves:
                continue
            fitting = [k for k in labels if _fits(found.units.get(k), form)]
            if len(at := find(name, fitting)) > 1:
                raise InputError(f'two columns fit "{name}"; name one in telemetry.{key}.{name}')
            for label in (fitting[i] for i in at):
                unit = found.units.get(label, "")
                columns[name] = (
                    form(column=label, unit=unit) if form else StatusColumn(column=label)
                )
    for tank in plant.tanks:
        if (column := changes["tanks"].get(tank.name)) is None:
            if find(tank.name, labels):
                mend = f"give it in telemetry.tanks.{tank.name}"
                found.notes.append(f'"{tank.name}" is left out: no unit of level or volume; {mend}')
        elif column.kind is Kind.LENGTH and not tank.curve:
            mend = "add the tank's diameter or volume_curve to the site file"
            raise InputError(f'"{column.column}" is a level; {mend}')
    return mapped.model_copy(update=changes)


def _fits(unit: str | None, form: type[Column] | None) -> bool:
    """Whether a column's unit suits that form. A status, which has no form, must have no unit."""
    if not (unit and form):
        return not (unit or form)
    with suppress(InputError):
        return bool(factor(unit, *form.kinds))
    return False


def measured(key: str, column: Column, found: Samples) -> "pd.Series[float]":
    """A column's values in m, m3, m3/h or kW. `key` is its place in the site file, for errors."""
    if column.column in found.switched:
        raise InputError(f'"{column.column}" holds words for on and off; correct {key}.column')
    unit = found.units.get(column.column, "")
    try:
        theirs = factor(unit, *Kind)
    except InputError:
        theirs = None
    if theirs and column.scale == 1 and not column.range:
        ours = factor(column.unit, *column.kinds)
        if theirs[1] is not ours[1] or not np.isclose(theirs[0], ours[0]):
            raise InputError(
                f'"{column.column}" is in {unit}, but {key}.unit is "{column.unit}"; correct one'
            )
    raw = found.series[column.column]
    return pd.Series(column.decode(raw.to_numpy()), raw.index)


def settings(
    key: str, column: StatusColumn, words: dict[str, float], found: Samples
) -> "pd.Series[float]":
    """A status column as 0 for off, 1 for on or a relative speed. `words` decodes its texts."""
    raw = found.series[column.column]
    on, off = (words[v.casefold()] if isinstance(v, str) else v for v in (column.on, column.off))
    numbers = {v for v in (column.on, column.full) if not isinstance(v, str)} - {None, 1}
    if column.column in found.switched and (numbers or column.off == 1):
        mend = "give just the column's name"
        raise InputError(f'"{column.column}" holds words, but {key} expects numbers; {mend}')
    if column.full:
        speed = raw / column.full
        values = speed.clip(lower=0).where(speed.between(-0.05, FASTEST))
        values = values.mask(values < 0.05, 0.0)  # a stopped drive seldom shows exactly 0
    elif (on is None) != (off is None):
        values = (raw == on if off is None else raw != off).astype(float).where(raw.notna())
    else:
        values = raw.map({0.0: 0.0, 1.0: 1.0} if on is None else {off: 0.0, on: 1.0})
    if len(stray := raw[values.isna() & raw.notna()]) > max(STRAY_SHARE * raw.count(), 1):
        raise InputError(
            f'"{column.column}" holds {stray.mode().iloc[0]:g}, which is not on, off or a speed;'
            f" give {key} the values on and off, or full for a speed"
        )
    if len(stray):
        found.notes.append(
            f'"{column.column}": dropped {counted(len(stray), "value")} neither on nor off,'
            f" such as {stray.iloc[0]:g}"
        )
    return values
