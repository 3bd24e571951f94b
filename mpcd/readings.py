"""What the plant shows at one moment, and how that is kept in the journal."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Protocol

from mpcd.site.level_setpoints import LEVEL_KEYS, Levels
from mpcd.site.series import SeriesKey
from mpcd.site.site import Site
from mpcd.site.tags import TankTag
from mpcd_adapters.journal import Journal
from mpcd_models.estimation.faults import Instrument
from mpcd_models.plant import Plant, Tank

LONGEST_GAP_S = 660
"""Across a longer gap between readings, pumps may have switched unseen."""
LEAST_COVERAGE = 0.5
"""A step's demand is derived only if readings cover at least this share of the step."""
UNCONFIRMED = "may not be available: a tag is not good"
"""The reason in `Reading.unavailable` where nothing is known against a pump or valve."""


@dataclass(frozen=True)
class Reading:
    """The plant's instruments at one time. A value that could not be read is left out."""

    time: datetime
    volume_m3: dict[str, float] = field(default_factory=dict)
    flow_m3h: dict[str, float] = field(default_factory=dict)
    """By station that has a meter."""
    settings: dict[str, float] = field(default_factory=dict)
    """By pump or valve."""
    enabled: bool | None = False
    """Whether the operator lets the daemon have the pumps; None while that tag is not good."""
    unavailable: dict[str, str] = field(default_factory=dict)
    """Why a pump or valve must not be commanded, such as "is tripped"."""
    prices: dict[SeriesKey, float | str] = field(default_factory=dict)
    """What each tag for a price, an intensity or a load holds, or else why it holds nothing."""

    second_m3: dict[str, float] = field(default_factory=dict)
    """By tank, from its second level sensor."""
    floats: dict[str, float] = field(default_factory=dict)
    """By float switch: 1 while it is wet."""
    outflow_m3h: dict[str, float] = field(default_factory=dict)
    """By tank: what its customers draw."""
    power_kw: dict[str, float] = field(default_factory=dict)
    """By station."""
    forced: frozenset[tuple[Instrument, str]] = frozenset()
    """Values that somebody has set by hand."""
    level_tags: dict[str, float] = field(default_factory=dict)
    """By tank: the number that SCADA shows."""
    remote: bool | None = None
    """Whether the PLC follows the setpoints, where a tag tells."""
    unsettled: frozenset[tuple[Instrument, str]] = frozenset()
    """Totalisers that are good, but have counted too little to give a rate."""
    level_setpoints: dict[str, Levels] = field(default_factory=dict)
    """By pump, where mpcd steers through them."""
    meter_kw: dict[str, float] = field(default_factory=dict)
    """By electricity meter: its import less its export."""
    heartbeat: float | None = None
    commands: dict[str, bool | None] = field(default_factory=dict)
    """By link with a maintained command: whether the PLC holds a start, a stop, or neither."""

    def scaled(self, factors: Mapping[str, float]) -> "Reading":
        """Multiply the volumes of these tanks, as when a cell is out of service."""
        first, second = (
            {tank: m3 * factors.get(tank, 1.0) for tank, m3 in own.items()}
            for own in (self.volume_m3, self.second_m3)
        )
        return replace(self, volume_m3=first, second_m3=second) if factors else self

    def lacking(self, plant: Plant) -> list[str]:
        tanks = [f"tank {name}" for name in plant.tank_names if name not in self.volume_m3]
        return tanks + [name for name in plant.links if name not in self.settings]

    @property
    def by_instrument(self) -> dict[Instrument, dict[str, float]]:
        return {
            Instrument.LEVEL: self.volume_m3,
            Instrument.SECOND_LEVEL: self.second_m3,
            Instrument.FLOAT: self.floats,
            Instrument.FLOW: self.flow_m3h,
            Instrument.OUTFLOW: self.outflow_m3h,
            Instrument.POWER: self.power_kw,
            Instrument.STATUS: self.settings,
        }


class PlantError(Exception):
    """The plant cannot be reached, or does not show enough to plan from."""


class PlantLink(Protocol):
    async def read(self, now: datetime) -> Reading: ...

    async def write(self, settings: Mapping[str, float]) -> dict[str, str]:
        """Returns the reason for each setting that did not arrive."""

    async def advise(self, settings: Mapping[str, float]) -> dict[str, str]:
        """Write the advice tags, which command nothing. Returns the reason for each failure."""

    async def beat(self, count: int) -> str | None:
        """Write the heartbeat. Returns the reason if it did not arrive."""


LevelMoves = Mapping[str, tuple[float | None, float | None]]
"""By pump: its new start and stop levels in m3. None leaves one as it is."""


class LevelLink(PlantLink, Protocol):
    """The link to a plant that is steered through level setpoints."""

    async def read_levels(self) -> dict[str, Levels]:
        """By pump whose tags are good: what the PLC holds this moment, not a cached value."""

    async def write_levels(self, moves: LevelMoves) -> dict[str, str]:
        """Returns the reason for each pump whose levels did not arrive."""


@dataclass(frozen=True)
class LevelTag:
    """The tag of a start or stop level, with the tank whose volumes it stands for."""

    node: str
    tag: TankTag
    tank: Tank

    def raw(self, volume_m3: float) -> float:
        return self.tag.encode(self.tag.of_volume(self.tank, volume_m3))


def level_tags(site: Site, pump: str) -> dict[int, LevelTag]:
    """The tags that a pump or stage has, by their place in `Levels`."""
    tank = site.plant.tanks[site.plant.tank_names.index(site.file.setpoint_limits[pump].tank)]
    tags = (site.level_setpoint_tags.get(site.file.level_key(pump, use)) for use in LEVEL_KEYS)
    return {i: LevelTag(tag.node, tag, tank) for i, tag in enumerate(tags) if tag}


def tank_fields(tank: Tank, volume_m3: float) -> dict[str, float]:
    fields = {"volume_m3": volume_m3, "fill": (volume_m3 - tank.min_m3) / tank.band_m3}
    return fields | ({"level_m": tank.curve.level_m(volume_m3)} if tank.curve else {})


def recorded(journal: Journal, since: datetime, until: datetime) -> list[Reading]:
    """The journal's readings. Those just before and after a write may have the same time."""
    places = {
        "tank": ("volume_m3", "volume_m3"),
        "station": ("flow_m3h", "flow_m3h"),
        "pump": ("settings", "setting"),
        "valve": ("settings", "setting"),
    }
    readings: list[Reading] = []
    for record in journal.read(list(places), since, until):
        part, key = places[record.kind]
        last = readings[-1] if readings else None
        if not last or last.time != record.time or record.name in getattr(last, part):
            readings.append(Reading(record.time))
        getattr(readings[-1], part)[record.name] = record.fields[key]
    return readings
