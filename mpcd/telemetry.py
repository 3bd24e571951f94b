"""A site's recorded history, in the site's own names and mpcd's units."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mpcd.site.site import Site
from mpcd.site.telemetry import FlowColumn, HeadColumn, PowerColumn, TankColumn
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.reader import read_table
from mpcd_adapters.units import Kind


@dataclass(frozen=True)
class Telemetry:
    """Each frame has the same rising UTC times, a column for each thing that is recorded, and NaN
    where its value is not known. A row is the plant at that instant."""

    origin: str
    volume_m3: pd.DataFrame
    settings: pd.DataFrame
    """By pump or valve: 0 is off, 1 on, else a speed."""
    flow_m3h: pd.DataFrame
    """By station or by pump, as are the next three."""
    power_kw: pd.DataFrame
    suction_m: pd.DataFrame
    delivery_m: pd.DataFrame
    notes: list[str]
    """What was dropped or filled."""


def load_telemetry(site: Site, source: str, hints: Hints) -> Telemetry:
    """`source` is a table's path, a journal's path, or "influxdb" for the site's own."""
    mapped = site.file.telemetry
    table = read_table(Path(source), site.calendar.zone, hints)
    values = table.values

    def decoded(
        columns: Mapping[str, TankColumn | FlowColumn | PowerColumn | HeadColumn],
    ) -> pd.DataFrame:
        return pd.DataFrame(
            {k: c.decode(values[c.column].to_numpy()) for k, c in columns.items()}, values.index
        )

    volume_m3 = decoded(mapped.tanks)
    for tank in site.plant.tanks:
        if tank.name in volume_m3 and mapped.tanks[tank.name].kind is Kind.LENGTH:
            volume_m3[tank.name] = tank.shape.volume_m3(volume_m3[tank.name].to_numpy())
    settings = pd.DataFrame({k: values[c] for k, c in (mapped.pumps | mapped.valves).items()})
    flow, power, suction, delivery = (
        decoded(mapped.flows),
        decoded(mapped.power),
        decoded(mapped.suction),
        decoded(mapped.delivery),
    )
    return Telemetry(table.origin, volume_m3, settings, flow, power, suction, delivery, table.notes)
