"""Which pumps and valves mpcd can command: by their tags, and by whether they obey and deliver."""

from collections.abc import Mapping, Set
from typing import NamedTuple

from mpcd.control.alarms import Alarms
from mpcd.readings import UNCONFIRMED, Reading
from mpcd.site.site import Site
from mpcd.site.tags import IN_MANUAL
from mpcd_models.profile import DAY_S

RETRIES_S = 600, 1800, 5400, 14400
"""How long a pump or valve is left alone after its first fault in a day, its second, and so on."""


class _Failure(NamedTuple):
    setting: float
    """The setting that the link is taken to stay at."""
    no_flow: bool
    retry_s: float


class Availability:
    def __init__(self, site: Site, alarms: Alarms) -> None:
        self._site, self._alarms = site, alarms
        self.held: dict[str, float] = {}
        """Links that no plan may change, with their settings."""
        self.to_stop: set[str] = set()
        """The held pumps that are told to stop. Other held links get no setpoint at all."""
        self.in_manual: set[str] = set()
        self._discrepancy_s: dict[str, float] = {}
        self._failures: dict[str, _Failure] = {}
        self._fault_counts: dict[str, tuple[int, float]] = {}
        self._awaited: set[str] = set()
        self.obeyed = False
        """Whether a switch has been carried out since mpcd took control."""
        self.overridden = False
        """Whether a pump runs against its setpoint, and the PLC or its tags must be the cause."""
        links = site.file.opcua.links if site.file.opcua else {}
        self._with_auto = {name for name, link in links.items() if link.auto}

    def release(self) -> None:
        """Forget what was commanded, since the PLC has the pumps."""
        self._discrepancy_s, self._awaited, self.obeyed, self.overridden = {}, set(), False, False

    @property
    def disobeying(self) -> bool:
        """Whether a link's status has contradicted its setpoint, with no tag to say why."""
        return any(not failure.no_flow for failure in self._failures.values())

    def switched(self, links: Set[str]) -> None:
        self._awaited |= links

    def see(
        self,
        reading: Reading,
        now_s: float,
        commanded: Mapping[str, float],
        started: Set[str],
        no_flow: Set[str],
    ) -> None:
        """`commanded` are the setpoints in force, and `started` the pumps last told to run."""
        settings, pumps = reading.settings, self._site.plant.pumps
        self._note_failures(reading, now_s, commanded, no_flow)
        # A tag that is merely not good stops no pump, but none is started without it.
        by_tag = {
            link: why
            for link, why in reading.unavailable.items()
            if why != UNCONFIRMED or link not in pumps or not commanded.get(link)
        }
        self.in_manual = manual = {link for link, why in by_tag.items() if why == IN_MANUAL}
        failed = {link: failure.setting for link, failure in self._failures.items()}
        # Left in place, a start would be carried out whenever the fault cleared.
        self.to_stop = {link for link in by_tag if link in started}
        self.to_stop |= {link for link, s in failed.items() if not s and link not in by_tag}
        self.to_stop = self.to_stop.intersection(pumps) - manual
        held = {link: settings.get(link, 0.0) for link in by_tag}
        for link in (held.keys() | failed.keys()) - manual:
            stopping = link in self.to_stop or (link in pumps and commanded.get(link) == 0)
            held[link] = failed.get(link) or (0.0 if stopping else held.get(link, 0.0))
        self.held = dict(sorted(held.items()))
        self._alarms.set("unavailable", reading.unavailable)
        for cause, dry in (("not_following", False), ("no_flow", True)):
            failures = (item for item in self._failures.items() if item[1].no_flow == dry)
            self._alarms.set(cause, {link: self._words(link, f) for link, f in failures})

    def _note_failures(
        self, reading: Reading, now_s: float, commanded: Mapping[str, float], no_flow: Set[str]
    ) -> None:
        settings = reading.settings
        discrepant = [
            link
            for link, setting in commanded.items()
            if bool(settings.get(link, setting)) != bool(setting)
        ]
        self.obeyed |= bool(self._awaited.intersection(settings).difference(discrepant))
        # A tag may explain why a pump has stopped, but only `auto` why it runs on.
        explained = {
            k for k, why in reading.unavailable.items() if commanded.get(k) and why != UNCONFIRMED
        }
        explained |= {k for k, why in reading.unavailable.items() if why == IN_MANUAL}
        self._discrepancy_s = {
            link: self._discrepancy_s.get(link, now_s)
            for link in discrepant
            if link not in explained and reading.remote is not False
        }
        self._failures = {
            link: failure
            for link, failure in self._failures.items()
            if self._still_failing(link, failure, reading, now_s, no_flow)
        }
        for link, since_s in self._discrepancy_s.items():
            failure = self._failures.get(link)
            known = failure and bool(failure.setting) == bool(settings[link])
            if now_s - since_s >= self._site.control.answer_within and not known:
                self._fail(link, settings[link], False, now_s)
                self._awaited.discard(link)
                # With an `auto` tag that is on, no operator can have started it.
                unexplained = not self.obeyed or (
                    link in self._with_auto and link not in reading.unavailable
                )
                self.overridden |= bool(settings[link]) and unexplained and reading.remote is None
                # One that runs unbidden while this one fails to start points to swapped tags.
                self.overridden |= not settings[link] and any(
                    settings[other] and other_s >= since_s
                    for other, other_s in self._discrepancy_s.items()
                )
        for pump in no_flow - self._failures.keys():
            self._fail(pump, 0.0, True, now_s)

    def _still_failing(
        self, link: str, failure: _Failure, reading: Reading, now_s: float, no_flow: Set[str]
    ) -> bool:
        if failure.no_flow:
            return now_s < failure.retry_s or link in no_flow
        as_before = bool(reading.settings.get(link, failure.setting)) == bool(failure.setting)
        # One that runs on against its stop needs no retry: the stop is still in place.
        return as_before and (now_s < failure.retry_s or bool(failure.setting))

    def _fail(self, link: str, setting: float, no_flow: bool, now_s: float) -> None:
        count, last_s = self._fault_counts.get(link, (0, now_s))
        count = count if now_s - last_s < DAY_S else 0
        self._fault_counts[link] = count + 1, now_s
        retry_s = now_s + RETRIES_S[min(count, len(RETRIES_S) - 1)]
        self._failures[link] = _Failure(setting, no_flow, retry_s)

    def _words(self, link: str, failure: _Failure) -> str:
        if failure.no_flow:
            return "delivers no water when it runs"
        verbs = ("open", "close") if link in self._site.plant.valves else ("run", "stop")
        return f"does not {verbs[bool(failure.setting)]} when told to"
