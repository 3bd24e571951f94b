"""From the values of a site's tags to a reading of its plant."""

import time
from collections.abc import Callable, Mapping
from datetime import datetime

from mpcd.readings import UNCONFIRMED, Reading, level_tags
from mpcd.site.level_setpoints import LEVEL_KEYS, Levels
from mpcd.site.opcua import is_written
from mpcd.site.site import Site
from mpcd.site.tags import CONDITIONS, IN_MANUAL, TRIPPED, MeterTag, SwitchTag, Tag, TankTag
from mpcd_adapters.feeds import LARGEST
from mpcd_adapters.tag_values import Bad, Forced, Value
from mpcd_models.estimation.faults import Instrument
from mpcd_models.estimation.totaliser import Totaliser
from mpcd_models.plant import Station
from mpcd_models.schedule import running

Values = Mapping[str, Value | Bad]
"""By node."""
_METERS = {Instrument.FLOW: "flows", Instrument.POWER: "power"}


class Decoder:
    def __init__(self, site: Site, elapsed_s: Callable[[], float] = time.monotonic) -> None:
        self._site, self._section, self._elapsed_s = site, site.opcua, elapsed_s
        self._tanks = {tank.name: tank for tank in site.plant.tanks}
        self._prices = {key: part.node for key, part in site.series.items() if part.node}
        self._tags = {
            key: tag
            for key, tag in (site.opcua.by_key() | site.level_setpoint_tags).items()
            if not (is_written(key) and (key == "heartbeat" or isinstance(tag, SwitchTag)))
        }
        self._totalisers = {
            key: Totaliser(site.control.sample)
            for key, tag in self._tags.items()
            if isinstance(tag, MeterTag) and tag.totaliser
        }
        self._speeds: dict[str, list[float]] = {}
        """By station, at the last reading."""
        self._levels = {pump: level_tags(site, pump) for pump in site.file.setpoint_limits}
        self._maintained = {
            name: link.command
            for name, link in site.opcua.links.items()
            if link.command and not link.command.self_clearing
        }
        tags = list(self._tags.values())
        if site.control.mode == "control" and site.opcua.heartbeat:
            tags += [site.opcua.heartbeat, *self._maintained.values()]
        self.nodes = list(dict.fromkeys([*(tag.node for tag in tags), *self._prices.values()]))

    def meanings(self, values: Values) -> dict[str, float | Bad]:
        """What each tag that is read means, by its key in [opcua]."""
        found = ((key, tag, values[tag.node]) for key, tag in self._tags.items())
        return {key: raw if isinstance(raw, Bad) else tag.meaning(raw) for key, tag, raw in found}

    def reading(self, now: datetime, values: Values) -> Reading:
        section = self._section
        good = {key: m for key, m in self.meanings(values).items() if not isinstance(m, Bad)}
        forced_keys = {key for key in good if isinstance(values[self._tags[key].node], Forced)}
        shown: dict[Instrument, dict[str, float]] = {instrument: {} for instrument in Instrument}
        forced, instruments = set(), [own for own in section.instruments() if own[2] in good]
        for instrument, name, key in instruments:
            tag, value = self._tags[key], good[key]
            if isinstance(tag, TankTag):
                value = tag.volume_m3(self._tanks[name], value)
            shown[instrument][name] = value
            if key in forced_keys:
                forced.add((instrument, name))
        self._add_speeds(settings := shown[Instrument.STATUS], good)
        unsettled = set()
        for instrument, name, key in instruments:
            if totaliser := self._totalisers.get(key):
                total = shown[instrument].pop(name)
                if (rate := totaliser.per_hour(self._elapsed_s(), total)) is None:
                    unsettled.add((instrument, name))
                else:
                    shown[instrument][name] = rate
        for station in self._site.plant.stations:
            for instrument in _METERS:
                _sum_pumps(station, instrument, shown, forced, unsettled)
        meter_kw = {k: self._meter_kw(f"meters.{k}", good, forced_keys) for k in section.meters}
        levels = ((name, values[tag.node]) for name, tag in section.tanks.items())
        # Level setpoints need no logic in the PLC, so they may do without an enable tag too.
        enabled = good.get("enable") if section.enable else self._site.file.setpoint_limits
        return Reading(
            now,
            shown[Instrument.LEVEL],
            shown[Instrument.FLOW],
            settings,
            None if enabled is None else bool(enabled),
            self._unavailable(values, good, forced_keys),
            {key: _price(node, values[node]) for key, node in self._prices.items()},
            second_m3=shown[Instrument.SECOND_LEVEL],
            floats=shown[Instrument.FLOAT],
            outflow_m3h=shown[Instrument.OUTFLOW],
            power_kw=shown[Instrument.POWER],
            forced=frozenset(forced),
            level_tags={name: float(raw) for name, raw in levels if isinstance(raw, float)},
            remote=bool(good.get("remote")) if section.remote else None,
            unsettled=frozenset(unsettled),
            level_setpoints=self.level_setpoints(values),
            meter_kw={name: kw for name, kw in meter_kw.items() if kw is not None},
            heartbeat=_number(section.heartbeat, values) if section.heartbeat else None,
            commands=self._commands(values, good),
        )

    def _meter_kw(self, key: str, good: Mapping[str, float], forced: set[str]) -> float | None:
        if key not in good or key in forced:
            return None
        totaliser = self._totalisers.get(key)
        return totaliser.per_hour(self._elapsed_s(), good[key]) if totaliser else good[key]

    def _add_speeds(self, settings: dict[str, float], good: Mapping[str, float]) -> None:
        """Give running pumps their speeds, and restart the totalisers of a station that changes."""
        for station in self._site.plant.stations:
            on = running(settings).intersection(station.pumps)
            if on and (m3h := good.get(f"flow_setpoints.{station.name}")) is not None:
                settings |= station.settings_for(on, m3h)
            for pump in on:
                speeds = (good.get(f"pumps.{pump}.speed{end}", 0) for end in (".actual", ""))
                if speed := next((speed for speed in speeds if speed > 0), None):
                    settings[pump] = speed / self._section.speeds[pump].full
            now = [settings.get(pump, 0.0) for pump in station.pumps]
            before = self._speeds.setdefault(station.name, now)
            if any(abs(a - b) > 0.02 for a, b in zip(before, now, strict=True)):
                self._speeds[station.name] = now
                names = (station.name, *station.pumps)
                keys = {f"{part}.{name}" for part in _METERS.values() for name in names}
                meters = self._site.file.all_meters.items()
                keys |= {f"meters.{name}" for name, m in meters if station.name in m.stations}
                for key in keys & self._totalisers.keys():
                    self._totalisers[key].restart()

    def _unavailable(
        self, values: Values, good: Mapping[str, float], forced: set[str]
    ) -> dict[str, str]:
        """Why links may not be commanded. A forced tag can rule a pump out, but never in."""
        reasons: dict[str, str] = {}
        for name, link in self._section.links.items():
            if not isinstance(raw := values[link.status.node], Bad) and link.status.is_fault(raw):
                reasons[name] = TRIPPED
            for use, (when, words) in CONDITIONS.items():
                if (key := f"{self._section.key_of(name)}.{use}") not in self._tags:
                    continue
                if key in good and bool(good[key]) == when:
                    reasons[name] = words if reasons.get(name) != IN_MANUAL else IN_MANUAL
                elif key not in good or key in forced:
                    reasons.setdefault(name, UNCONFIRMED)
        return reasons

    def level_setpoints(self, values: Values) -> dict[str, Levels]:
        found = {}
        for pump, tags in self._levels.items():
            numbers = ((own, _number(own.tag, values)) for own in tags.values())
            good = [own.tag.volume_m3(own.tank, n) for own, n in numbers if n is not None]
            if len(good) == len(LEVEL_KEYS):
                found[pump] = Levels(*good)
        return found

    def _commands(self, values: Values, good: Mapping[str, float]) -> dict[str, bool | None]:
        """The maintained commands. A start at a speed or a flow of 0 is neither start nor stop."""
        found = {}
        stations = {pump: s.name for s in self._site.plant.stations for pump in s.pumps}
        for name, tag in self._maintained.items():
            if not isinstance(raw := values.get(tag.node, Bad("not read")), Bad):
                drives = f"pumps.{name}.speed", f"flow_setpoints.{stations.get(name)}"
                on = tag.meaning(raw)
                void = isinstance(on, Bad) or (on and any(good.get(key) == 0 for key in drives))
                found[name] = None if void else bool(on)
        return found


def _number(tag: Tag, values: Values) -> float | None:
    raw = values.get(tag.node, Bad("not read"))
    meaning = raw if isinstance(raw, Bad) else tag.meaning(raw)
    return None if isinstance(meaning, Bad) else meaning


def _sum_pumps(
    station: Station,
    instrument: Instrument,
    shown: Mapping[Instrument, dict[str, float]],
    forced: set[tuple[Instrument, str]],
    unsettled: set[tuple[Instrument, str]],
) -> None:
    """Add up the meters on a station's pumps as its own. A pump at rest needs no good value."""
    values, statuses = shown[instrument], shown[Instrument.STATUS]
    pumps = [pump for pump in station.pumps if pump != station.name]
    parts = {pump: values.pop(pump) for pump in pumps if pump in values}
    lacking = {(instrument, p) for p in pumps if p not in parts and statuses.get(p) != 0}
    if parts and not lacking:
        values[station.name] = sum(parts.values())
        if any((instrument, pump) in forced for pump in parts):
            forced.add((instrument, station.name))
    elif lacking <= unsettled and any((instrument, pump) in unsettled for pump in pumps):
        unsettled.add((instrument, station.name))


def _price(node: str, raw: Value | Bad) -> float | str:
    """A price tag's value, or else why it has none."""
    value = raw if isinstance(raw, Bad) else Tag(node=node).meaning(raw)
    if isinstance(value, Bad):
        return f"{node}: {value.reason}"
    return value if abs(value) <= LARGEST else f"{node}: holds {value:g}"
