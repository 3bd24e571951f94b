"""The section that says which column of the site's records holds what."""

from mpcd.site.fields import Section
from mpcd.site.opcua import Scaled
from mpcd_adapters.units import Kind


class _Column(Scaled):
    column: str


class TankColumn(_Column):
    kinds = (Kind.LENGTH, Kind.VOLUME)


class FlowColumn(_Column):
    kinds = (Kind.FLOW,)


class PowerColumn(_Column):
    kinds = (Kind.POWER,)


class HeadColumn(_Column):
    kinds = (Kind.LENGTH,)


class TelemetrySection(Section):
    """Flows, power and heads are by station or by pump."""

    tanks: dict[str, TankColumn] = {}
    flows: dict[str, FlowColumn] = {}
    power: dict[str, PowerColumn] = {}
    suction: dict[str, HeadColumn] = {}
    delivery: dict[str, HeadColumn] = {}
    pumps: dict[str, str] = {}
    valves: dict[str, str] = {}
