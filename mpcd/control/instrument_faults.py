"""The faults that the estimator suspects, as alarms, and as records that outlast a restart."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from mpcd.control.alarms import Alarms
from mpcd.control.clock import Clock
from mpcd.control.demand.balance import LONGEST_STILL, MEASURED
from mpcd.site.display import Display
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record, Recorder
from mpcd_models.estimation.estimator import Estimate
from mpcd_models.estimation.faults import OFFSETS, Doubt, Fault, Instrument, Suspect

_NO_BAD_READING = Fault.NO_FLOW, Fault.BURST, Fault.EMPTY, Fault.FULL
_LEVELS = Instrument.LEVEL, Instrument.SECOND_LEVEL


class InstrumentFaultLog:
    def __init__(self, site: Site, clock: Clock, record: Recorder, alarms: Alarms) -> None:
        self._site, self._clock, self._record, self._alarms = site, clock, record, alarms
        self._lasting: dict[tuple[str, Instrument], tuple[Fault, float]] = {}
        """The faults of level sensors that no single reading can show, and their offsets."""
        self._marked: set[tuple[str, datetime, bool]] = set()

    def recall(self, journal: Journal) -> Iterator[Doubt]:
        """Without an enable tag to accept an offset level with, a restart does that."""
        tags = self._site.file.opcua
        for record in (r for r in journal.latest("level_fault") if r.fields["fault"]):
            tank, instrument = record.fields["tank"], Instrument(record.fields["instrument"])
            fault, offset_m3 = Fault[record.fields["fault"]], record.fields["offset_m3"]
            self._lasting[tank, instrument] = fault, offset_m3
            if not tags or (
                instrument is Instrument.SECOND_LEVEL and tank not in tags.second_levels
            ):
                continue
            if tags.enable or fault not in OFFSETS:
                yield Doubt(tank, instrument, fault, self._clock.elapsed_s(), offset_m3)

    def note(self, estimate: Estimate) -> None:
        texts: dict[str, list[str]] = {}
        for doubt in (doubt for doubt in estimate.doubts if doubt.fault not in _NO_BAD_READING):
            texts.setdefault(doubt.subject, []).append(self._words(doubt))
        self._alarms.set("bad_reading", {k: " and ".join(parts) for k, parts in texts.items()})
        bursts = (doubt.subject for doubt in estimate.doubts if doubt.fault is Fault.BURST)
        self._alarms.set(
            "burst", dict.fromkeys(bursts, "loses far more water than usual: a burst?")
        )
        if records := list(self._level_faults(estimate)):
            self._record(records)
        for suspect in estimate.suspects:
            self.mark(suspect)

    def mark(self, suspect: Suspect) -> None:
        """Keeps the zone's steps since then from teaching the forecast."""
        if records := list(self._steps(suspect)):
            self._record(records)

    def _words(self, doubt: Doubt) -> str:
        verb = "is" if doubt.instrument is Instrument.FLOAT else "has"
        text = (
            f"{verb} {'an' if doubt.instrument is Instrument.OUTFLOW else 'a'} {doubt.instrument}"
        )
        text += f" that {doubt.fault.value}"
        if doubt.fault is Fault.STEP:
            tank = self._site.plant.tanks[self._site.plant.tank_names.index(doubt.subject)]
            middle_m3, half_m3 = tank.min_m3 + tank.band_m3 / 2, doubt.offset_m3 / 2
            size = Display(self._site).difference(
                tank.name, middle_m3 + half_m3, middle_m3 - half_m3
            )
            text += f" {'up' if half_m3 > 0 else 'down'} by {size}"
        return text

    def _level_faults(self, estimate: Estimate) -> Iterator[Record]:
        before, self._lasting = (
            self._lasting,
            {
                (doubt.subject, doubt.instrument): (doubt.fault, doubt.offset_m3)
                for doubt in estimate.doubts
                if doubt.instrument in _LEVELS and doubt.fault in (Fault.STUCK, *OFFSETS)
            },
        )
        for key in (
            key for key in before | self._lasting if before.get(key) != self._lasting.get(key)
        ):
            (tank, instrument), (fault, offset_m3) = key, self._lasting.get(key, (None, 0.0))
            fields = {"tank": tank, "instrument": instrument.value, "offset_m3": offset_m3}
            fields["fault"] = fault.name if fault else ""
            yield Record(self._clock.now(), "level_fault", f"{instrument} {tank}", fields)

    def _steps(self, suspect: Suspect) -> Iterator[Record]:
        """A record for each step that it reaches into and that has none yet."""
        site, now, is_burst = self._site, self._clock.now(), suspect.fault is Fault.BURST
        ago = timedelta(seconds=self._clock.elapsed_s() - suspect.since_s)
        # On a model, a burst is known up to the last whole step only.
        last = now - timedelta(seconds=site.step_s * bool(is_burst and site.network))
        start = site.calendar.step_start(
            now - min(ago, LONGEST_STILL) + timedelta(seconds=1), site.step_s
        )
        reason = suspect.fault.name.lower()
        while start <= last:
            if (key := (suspect.zone, start, reason in MEASURED)) not in self._marked:
                self._marked = {k for k in self._marked if now - k[1] < 2 * LONGEST_STILL} | {key}
                yield Record(start, "suspect", suspect.zone, {"reason": reason})
            start += timedelta(seconds=site.step_s)
