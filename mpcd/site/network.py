"""The sections for a site whose plant is an EPANET model."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, StrictBool

from mpcd.site.fields import KeyProblem, Length, NonNegative, Number, Section, refer
from mpcd.site.rules import PowerFactor, SwitchingKeys
from mpcd.site.when import Weekday
from mpcd_adapters.files import read_bytes
from mpcd_models.errors import InputError
from mpcd_models.hydraulics.network import Network
from mpcd_models.plant import Station, Tank

LIMIT_MB = 50
USUAL_MIN_SPEED = 0.7
"""Below this, motor and drive lose more than EPANET counts (Abdallah and Kapelan 2019)."""


class NetworkSection(Section):
    file: Path
    encoding: str | None = None
    continue_unbalanced: StrictBool = False
    starts_on: Weekday = 0
    tariff: str | None = None
    min_pressure: Length = 0.0
    min_pressure_at: dict[str, Length] = {}


class PumpSection(SwitchingKeys):
    variable_speed: StrictBool | None = None
    min_speed: Annotated[Number, Field(ge=0.2, lt=1)] | None = None
    tariff: str | None = None
    start_cost: NonNegative = 0.0
    power_factor: PowerFactor | None = None

    def applied(self, station: Station, takes_speed: bool) -> Station:
        """The pump with these settings. By default it has the speeds that its model runs it at."""
        station = replace(station, start_cost=self.start_cost)
        if self.variable_speed or self.min_speed:
            full = max(station.full_speed, 1.0)
            least = self.min_speed or min(USUAL_MIN_SPEED, station.min_speed * station.full_speed)
            # A booster whose speed may be chosen has something to gain from a plan.
            return replace(station, min_speed=least / full, full_speed=full, boosts=False)
        varies = takes_speed and self.variable_speed is None
        return station if varies else replace(station, min_speed=1.0)


def snapped(tank: Tank, built: Tank) -> Tank:
    """The tank with the model's own limits, where the site file repeats them to the centimetre."""

    def limit(given_m3: float, own_m3: float) -> float:
        apart_m = abs(built.shape.level_m(given_m3) - built.shape.level_m(own_m3))
        return own_m3 if apart_m < 0.006 else given_m3

    return replace(
        tank, min_m3=limit(tank.min_m3, built.min_m3), max_m3=limit(tank.max_m3, built.max_m3)
    )


def load_network(
    path: Path, encoding: str | None = None, continue_unbalanced: bool = False
) -> Network:
    from mpcd_models.hydraulics.reader import read_network  # other sites need no EPANET

    data = read_bytes(path, LIMIT_MB)
    try:
        return read_network(data, encoding, continue_unbalanced)
    except LookupError:
        mend = 'write it like "cp1250"'
        raise InputError(f'network.encoding: unknown "{encoding}"; {mend}') from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def tanks_from_model(network: Network, given: dict[str, Any]) -> dict[str, Any]:
    """A [tanks] section for every tank of the model, with whatever the site file says of it."""
    for name in given:
        refer(("tanks", name), name, "tank of the model", [tank.name for tank in network.tanks])
    sections = {}
    for tank, initial_m3 in zip(network.tanks, network.initial_m3.tolist(), strict=True):
        section = sections[tank.name] = given.get(tank.name, {})
        if not isinstance(section, dict):
            continue
        for key in section.keys() & {"diameter", "volume_curve", "level_control", "typical_demand"}:
            raise KeyProblem(("tanks", tank.name, key), "comes from the model; remove it")
        points = zip(tank.shape.levels_m, tank.shape.volumes_m3, strict=True)
        section["volume_curve"] = [[f"{m!r} m", f"{m3!r} m3"] for m, m3 in points]
        for mark, m3 in (("min", tank.min_m3), ("max", tank.max_m3), ("initial", initial_m3)):
            if f"{mark}_level" not in section:
                section.setdefault(f"{mark}_volume", f"{max(m3, 0.0)!r} m3")
    return sections
