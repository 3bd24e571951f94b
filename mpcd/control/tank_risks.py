"""When the supervisor hands back: what mpcd can command may not keep a tank in its band."""

from collections.abc import Mapping
from typing import NamedTuple

from mpcd.control.outlook import Outlook, hours_to_limit, next_scan_h
from mpcd.site.site import Site
from mpcd_models.profile import HOUR_S


class Risk(NamedTuple):
    tank: str
    low: bool
    text: str
    plc_may_help: bool = True


class TankRisks:
    def __init__(self, site: Site, outlook: Outlook) -> None:
        self._site, self._effects, self._outlook = site, site.effects, outlook
        self._pumps = [
            {p for s, sign in zip(site.plant.stations, signs, strict=True) if sign for p in s.pumps}
            for signs in site.effects.signs.T.tolist()
        ]
        """By tank: those that fill it or draw it down."""
        self._since_s: dict[tuple[str, bool], float] = {}

    def find(self, now_s: float, held: Mapping[str, float], lead_s: float) -> list[Risk]:
        """The tanks that could leave their bands within `lead_s`, whatever mpcd commands.

        `held` are the settings that it cannot change.
        """
        risks, since_s, effects = [], {}, self._effects
        for k, name in enumerate(self._site.plant.tank_names):
            feeders, seen = effects.feeders[k], self._outlook.tank(k)
            commanded = held.keys().isdisjoint(feeders)
            # Where the guard can give a tank all that the PLC could, to hand back would only take
            # every other tank off its plan.
            in_hand = effects.complete and feeders and commanded and seen.measured_m3 is not None
            held_on = any(map(held.get, self._pumps[k] & {*feeders}))
            harmless_top = effects.rests_full and not held_on
            lead_h = min(lead_s / HOUR_S, effects.foresight_h) if commanded else lead_s / HOUR_S
            settled = self._outlook.switching.isdisjoint(self._pumps[k])
            for low in (True,) if harmless_top else (True, False):
                side = "below its minimum" if low else "above its maximum"
                helps = not (low and in_hand)
                if settled and (words := self._at_once(k, low)):
                    risks.append(Risk(name, low, f"{words} {side}", helps))
                elif self._within(k, low, held, lead_h):
                    # A flow or a level may lag behind a switch for a sample or two.
                    since_s[name, low] = began_s = self._since_s.get((name, low), now_s)
                    if now_s - began_s >= self._site.control.answer_within:
                        verb = "fall" if low else "rise"
                        text = f"would {verb} {side} with the pumps that mpcd can command"
                        risks.append(Risk(name, low, text, helps))
        self._since_s = since_s
        return risks

    def _at_once(self, k: int, low: bool) -> str | None:
        """Why a tank must be handed back at once: it is about to leave its band in spite of the
        guard, or its level is in doubt."""
        seen, (room_m3, least_m3, most_m3, outward_m3h) = self._outlook.tank(k), self._ahead(k, low)
        if seen.measured_m3 is None:
            return "may be" if least_m3 < 0 else None
        sure_m3h = outward_m3h - seen.net_error_m3h
        crossing = sure_m3h > 0 and hours_to_limit(room_m3, sure_m3h) < next_scan_h(self._site)
        if crossing or (most_m3 < 0 < outward_m3h):
            return "is falling" if low else "is rising"
        return None

    def _within(self, k: int, low: bool, held: Mapping[str, float], lead_h: float) -> bool:
        outlook, (_, room_m3, _, outward_m3h) = self._outlook, self._ahead(k, low)
        outward_m3h -= outlook.tank(k).net_error_m3h
        if outward_m3h <= 0 or hours_to_limit(room_m3, outward_m3h) >= lead_h:
            return False
        outward_m3h -= self._effects.spare_m3h(k, outlook.running, held, filling=low)
        # A peak of demand that the plan has stored water for is no risk.
        return outward_m3h > 0 and lead_h > hours_to_limit(
            room_m3, outward_m3h, lambda hours: (1 if low else -1) * outlook.relief_m3(k, hours)
        )

    def _ahead(self, k: int, low: bool) -> tuple[float, float, float, float]:
        """The likely, least and most room to the limit, and the flow towards it."""
        tank, seen = self._site.plant.tanks[k], self._outlook.tank(k)
        if low:
            rooms_m3 = (m3 - tank.min_m3 for m3 in (seen.volume_m3, seen.low_m3, seen.high_m3))
        else:
            rooms_m3 = (tank.max_m3 - m3 for m3 in (seen.volume_m3, seen.high_m3, seen.low_m3))
        likely_m3, least_m3, most_m3 = rooms_m3
        return likely_m3, least_m3, most_m3, -seen.net_m3h if low else seen.net_m3h
