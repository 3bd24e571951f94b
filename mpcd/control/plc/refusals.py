"""What a site file can ask for that the PLC's program cannot do."""

from collections.abc import Iterator
from datetime import datetime

from mpcd.site.overrides import span
from mpcd.site.series import OF_METERS
from mpcd.site.site import Site

MOST_STEPS, MOST_PUMPS, MOST_WINDOWS, MOST_POINTS = 192, 16, 200, 100
"""These bound the work of a scan, and the number of scans that a plan takes."""


def refusals(site: Site, now: datetime) -> Iterator[str]:
    """Each by its key in the site file. Dated rules that are over do not count."""
    file, control, plant = site.file, site.control, site.plant
    if file.network:
        yield "network (it needs tables of states)"
        return
    if len(plant.tanks) > 1:
        yield f"tanks (it plans one, not {len(plant.tanks)})"
    if len(plant.pumps) > MOST_PUMPS:
        yield f"stations (more than {MOST_PUMPS} pumps)"
    if control.horizon > MOST_STEPS * control.step:
        yield f"control.horizon (more than {MOST_STEPS} steps)"
    tariffs = {name: file.built_tariffs[name] for name in file.station_tariffs if name}
    windows = (1 + len(t.periods) + sum(len(a.windows) for a in t.adders) for t in tariffs.values())
    if sum(windows) > MOST_WINDOWS:
        yield f"tariffs (more than {MOST_WINDOWS} windows)"
    asked = {
        "zones": file.zones,
        "stations (speeds)": plant.has_drives,
        "control.max_starts": control.max_starts is not None,
        "stations (max_starts)": file.own_max_starts,
        "control.even_wear": control.even_wear,
        "control.grid (it switches at every step)": control.step % control.grid,
    }
    for key in ("overrides", "maintenance", "demand_response"):
        asked[key] = any(span(row, site.calendar.zone)[1] > now for row in getattr(file, key))
    for name, tank in file.tanks.items():
        asked[f"tanks.{name}.limits"] = tank.limits
        asked[f"tanks.{name}.flow_weight"] = tank.flow_weight
        points = len(tank.volume_curve or ())
        asked[f"tanks.{name}.volume_curve (more than {MOST_POINTS} points)"] = points > MOST_POINTS
    for name, source in file.sources.items():
        asked[f"sources.{name}.min_flow"] = source.min_flow
        for key in ("max_change", "max_daily", "max_monthly", "max_yearly"):
            asked[f"sources.{name}.{key}"] = getattr(source, key) is not None
    asked |= {str(key): True for key in file.series if key.kind in OF_METERS}
    for name, tariff in tariffs.items():
        asked[f"tariffs.{name}.spot"] = file.tariffs[name].spot
        asked[f"tariffs.{name}.carbon"] = file.tariffs[name].carbon
        asked[f"tariffs.{name}.peaks"] = tariff.peak_rates
        asked[f"tariffs.{name}.blocks"] = len(tariff.energy_rates) > len(tariff.adders)
    yield from (key for key, value in asked.items() if value)
