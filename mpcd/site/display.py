"""Levels and flows in the units that the operators see on SCADA."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta

from mpcd.site.site import Site
from mpcd_models.plant import Tank
from mpcd_models.rules.priorities import Violation

_AMOUNT = re.compile(r"(-?\d+(?:\.\d+)?) (m3|m)\b(?!/| of| unserved)")
_HOUR = re.compile(r" at hour [\d.]+")


def _figure(amount: float, digits: int, unit: str) -> str:
    return f"{amount:,.{digits}f} {unit.replace('m3', 'm³')}"


@dataclass(frozen=True)
class Display:
    """Words for operators: in `site.units` if those are set, and else in the tags' units."""

    site: Site

    def _tank(self, name: str) -> Tank:
        return self.site.plant.tanks[self.site.plant.tank_names.index(name)]

    def _level(self, name: str, volume_m3: float) -> tuple[float, str]:
        tank, tags = self._tank(name), self.site.file.opcua
        if not tags or self.site.file.site.units:
            units = self.site.units
            if tank.curve:
                return tank.curve.level_m(volume_m3) * units.per("level"), units.level
            return volume_m3 * units.per("volume"), units.volume
        tag = tags.tanks[name]
        return tag.in_unit(tag.of_volume(tank, volume_m3)), tag.unit

    def _text(self, name: str, amount: float, unit: str) -> str:
        """An amount with its unit, to about a thousandth of the tank's band."""
        tank = self._tank(name)
        band = self._level(name, tank.max_m3)[0] - self._level(name, tank.min_m3)[0]
        return _figure(amount, sum(band < limit for limit in (200, 20, 1)), unit)

    def level(self, tank: str, volume_m3: float) -> str:
        return self._text(tank, *self._level(tank, volume_m3))

    def difference(self, tank: str, volume_m3: float, other_m3: float) -> str:
        (one, unit), (other, _) = (self._level(tank, m3) for m3 in (volume_m3, other_m3))
        return self._text(tank, abs(one - other), unit)

    def flow(self, station: str, flow_m3h: float) -> str:
        tags = self.site.file.opcua
        tag = tags.flows.get(station) if tags else None
        amount, unit = flow_m3h * self.site.units.per("flow"), self.site.units.flow
        if tag and not tag.totaliser and not self.site.file.site.units:
            amount, unit = tag.in_unit(flow_m3h), tag.unit
        return _figure(amount, sum(abs(amount) < limit for limit in (100, 10)), unit)

    def time(self, start: datetime, second: float = 0) -> str:
        """A local time. A bare model has no calendar, so its days are counted."""
        zone = self.site.calendar.zone
        time = (start + timedelta(seconds=second)).astimezone(zone)
        if self.site.is_bare_model:
            return f"day {(time.date() - start.astimezone(zone).date()).days + 1} {time:%H:%M}"
        return f"{time:%a %d %b %H:%M}"

    def period(self, begins: datetime, until: datetime) -> str:
        return f"from {self.time(begins)} until {self.time(until)}"

    def broken(self, start: datetime, violation: Violation) -> str:
        """A broken limit, with the time at which it is first broken in place of any hour."""
        text = self.restated(violation.subject, violation.message)
        if violation.second is None:
            return text
        word = "on" if violation.kind in ("tank_end", "chlorine", "source_daily") else "from"
        return f"{_HOUR.sub('', text)} ({word} {self.time(start, violation.second)})"

    def restated(self, subject: str, text: str) -> str:
        """A message of the evaluator, with its amounts in m3 or m converted for operators."""
        if subject not in self.site.plant.tank_names:
            return self.site.units.restated(text)

        def shown(found: re.Match[str]) -> str:
            amount = float(found[1])
            volume_m3 = self._tank(subject).shape.volume_m3(amount) if found[2] == "m" else amount
            return self.level(subject, volume_m3)

        return _AMOUNT.sub(shown, text)
