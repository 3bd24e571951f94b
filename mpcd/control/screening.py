"""Which readings to believe, and what the model says in place of the rest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mpcd.control.course import Course
from mpcd.demand import twin
from mpcd.readings import Reading, possible_flow, possible_volume
from mpcd.site.site import Site
from mpcd_models.errors import InputError
from mpcd_models.plant import Tank
from mpcd_models.profile import HOUR_S, Floats

NOISE = 0.05
"""Of the band: what any two readings may differ by."""
ESTIMATE_DRIFT = 0.2
"""Of the band in an hour: how far an estimate may be out."""
MODEL_BANDS_PER_H = 6
"""How fast a level may move where the pumps' capacity is unknown."""
FROZEN, FROZEN_AT_TOP = 0.025, 0.25
"""Of the band: what the model must have moved while the reading has not. A model's tank may rest
full where the model has it move a little."""
FROZEN_CHECK_S = 300
SETTLE_S = HOUR_S
"""With no estimate left to compare it with, a level that jumped or froze must behave this long."""

_NO_VALUE, _OUT_OF_RANGE = "has no good level", "shows an impossible level"
_JUMPED, _FROZE = "has a level that jumped", "has a level that is frozen"


@dataclass(frozen=True)
class Screened:
    trusted: Reading
    """What is recorded, and what demand is derived from."""
    completed: Reading
    """With estimates, as long as they last."""
    doubts: dict[str, str]
    """By tank, station, pump or valve."""


class _Level:
    """One level sensor, and what is believed of its tank."""

    def __init__(self, tank: Tank, fastest_m3h: float, may_rest_full: bool) -> None:
        self._tank, self._fastest_m3h, self._may_rest_full = tank, fastest_m3h, may_rest_full
        self.shown_m3: float | None = None
        self.believed_m3: float | None = None
        self.doubt: str | None = None
        self.good_s = self.changed_s = self._shown_s = self._calm_since_s = -math.inf

    def _agree(self, a_m3: float, b_m3: float, within_m3: float) -> bool:
        return abs(a_m3 - b_m3) <= NOISE * self._tank.band_m3 + within_m3

    def judge(self, shown_m3: float | None, now_s: float) -> None:
        """`believed_m3` has been moved on by the model for a sensor that is in doubt or still."""
        if shown_m3 is None or not possible_volume(self._tank, shown_m3):
            self._calm_since_s = now_s
            if self.doubt not in (_JUMPED, _FROZE):
                self.doubt = _NO_VALUE if shown_m3 is None else _OUT_OF_RANGE
            return
        before_m3, hours = self.shown_m3, (now_s - self._shown_s) / HOUR_S
        still = shown_m3 == before_m3
        calm = before_m3 is None or self._agree(shown_m3, before_m3, self._fastest_m3h * hours)
        self.shown_m3, self._shown_s = shown_m3, now_s
        if not still:
            self.changed_s = now_s
        if not calm or (still and self.doubt == _FROZE and self.changed_s <= self.good_s):
            self._calm_since_s = now_s
        self.doubt = self._doubt(shown_m3, still, calm, now_s)
        if self.doubt is None:
            self.good_s = now_s
            if not still or self.believed_m3 is None:
                self.believed_m3 = shown_m3

    def _doubt(self, shown_m3: float, still: bool, calm: bool, now_s: float) -> str | None:
        tank, believed_m3 = self._tank, self.believed_m3
        if believed_m3 is None:
            settled = now_s - self._calm_since_s >= SETTLE_S and not still
            return self.doubt if self.doubt in (_JUMPED, _FROZE) and not settled else None
        if self.doubt is None and not still:
            return None if calm else _JUMPED
        if still and self.doubt in (_JUMPED, _FROZE):
            return self.doubt
        if still:
            at_top = self._may_rest_full and shown_m3 > tank.max_m3 - FROZEN * tank.band_m3
            limit_m3 = (FROZEN_AT_TOP if at_top else FROZEN) * tank.band_m3
            return _FROZE if abs(believed_m3 - shown_m3) > limit_m3 else None
        drift_m3 = ESTIMATE_DRIFT * tank.band_m3 * (now_s - self.good_s) / HOUR_S
        if self._agree(shown_m3, believed_m3, drift_m3):
            return None
        return self.doubt if self.doubt == _FROZE else _JUMPED


class Screen:
    def __init__(self, site: Site) -> None:
        self._site, plant = site, site.plant
        capacity_m3h = np.array([station.capacity_m3h for station in plant.stations])
        # A burst main takes several times what the pumps can bring.
        fastest_m3h = plant.zone_of_tanks @ (3 * capacity_m3h @ np.abs(plant.into_zones))
        self._levels = {
            tank.name: _Level(
                tank,
                MODEL_BANDS_PER_H * tank.band_m3 if site.network else max(m3h, tank.band_m3),
                may_rest_full=bool(site.network),
            )
            for tank, m3h in zip(plant.tanks, fastest_m3h.tolist(), strict=True)
        }
        self._statuses: dict[str, tuple[float, float]] = {}
        """The last good setting of each link, and its time."""
        self._trail: list[tuple[float, Reading]] = []
        """Complete readings since the model last ran."""

    def take(
        self, raw: Reading, now_s: float, course: Course | None, commanded: Mapping[str, float]
    ) -> Screened:
        plant, patience_s = self._site.plant, self._site.control.estimate_for
        volume_m3 = self._volumes(raw, now_s, course)
        doubts = {name: level.doubt for name, level in self._levels.items() if level.doubt}
        flow_m3h = dict(raw.flow_m3h)
        for station in plant.stations:
            if station.name in flow_m3h and not possible_flow(station, flow_m3h[station.name]):
                doubts[station.name] = "shows an impossible flow"
                del flow_m3h[station.name]
        self._statuses |= {link: (setting, now_s) for link, setting in raw.settings.items()}
        doubts |= {link: "has no good status" for link in plant.links if link not in raw.settings}
        assumed = {
            link: commanded.get(link, setting)
            for link, (setting, seen_s) in self._statuses.items()
            if now_s - seen_s <= patience_s
        }
        good_m3 = {name: m3 for name, m3 in volume_m3.items() if not self._levels[name].doubt}
        trusted = replace(raw, volume_m3=good_m3, flow_m3h=flow_m3h)
        completed = replace(trusted, volume_m3=volume_m3, settings=assumed | raw.settings)
        self._trail = [] if completed.lacking(plant) else [*self._trail, (now_s, completed)]
        return Screened(trusted, completed, doubts)

    def _volumes(self, raw: Reading, now_s: float, course: Course | None) -> dict[str, float]:
        """The model is slow, so it runs only for a level that is in doubt or stands still."""
        levels, began_s = self._levels, self._trail[0][0] if self._trail else now_s
        unsure = [name for name, level in levels.items() if level.doubt]
        still = [
            name
            for name, level in levels.items()
            if level.changed_s <= began_s and raw.volume_m3.get(name) == level.shown_m3
        ]
        due = bool(unsure) or now_s - began_s >= FROZEN_CHECK_S
        if due:
            self._move_on({*unsure, *still}, now_s, course)
        for name, level in levels.items():
            level.judge(raw.volume_m3.get(name), now_s)
        if fresh := [
            n for n, level in levels.items() if level.doubt and n not in {*unsure, *still}
        ]:
            self._trail = self._trail[-1:]
            self._move_on(set(fresh), now_s, course)
        if due or fresh or not still:
            self._trail = []
        volume_m3 = {}
        for name, level in levels.items():
            if level.doubt and now_s - level.good_s > self._site.control.estimate_for:
                level.believed_m3 = None
            if (m3 := level.believed_m3 if level.doubt else level.shown_m3) is not None:
                volume_m3[name] = m3
        return volume_m3

    def _move_on(self, tanks: set[str], now_s: float, course: Course | None) -> None:
        """A level in doubt that the model cannot follow is lost."""
        moved_m3 = self._moved_m3(now_s, course) if tanks else None
        for k, (name, level) in enumerate(self._levels.items()):
            if name in tanks and level.believed_m3 is not None:
                if moved_m3 is not None:
                    level.believed_m3 += float(moved_m3[k])
                elif level.doubt:
                    level.believed_m3 = None

    def _moved_m3(self, now_s: float, course: Course | None) -> Floats | None:
        if not course or not self._trail:
            return None
        began_s, first = self._trail[0]
        if not (span_s := round(now_s - began_s)):
            return np.zeros(len(self._levels))
        switches = {round(at_s - began_s): reading.settings for at_s, reading in self._trail}
        hydraulics = course.problem.hydraulics
        strength = hydraulics.pump_strength if hydraulics else {}
        try:
            run = twin.rerun(
                self._site, first, switches, course.demand_m3h(began_s, span_s), strength
            )
        except InputError:
            return None
        return np.asarray(run.volume_m3[-1] - run.volume_m3[0])
