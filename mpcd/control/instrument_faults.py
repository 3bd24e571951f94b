"""The faults that the estimator suspects, as alarms, and as records that outlast a restart."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from mpcd.control.context import Context
from mpcd.control.demand.balance import LONGEST_STILL, MEASURED
from mpcd.site.display import Display
from mpcd_adapters.journal import Record
from mpcd_models.estimation.estimator import Estimate
from mpcd_models.estimation.faults import OFFSETS, Doubt, Fault, Instrument, Suspect

_NO_BAD_READING = Fault.NO_FLOW, Fault.BURST, Fault.EMPTY, Fault.FULL
_LEVELS = Instrument.LEVEL, Instrument.SECOND_LEVEL


class InstrumentFaultLog:
    def __init__(self, context: Context) -> None:
        self._context, self._site, self._clock = context, context.site, context.clock
        self._lasting: dict[tuple[str, Instrument], tuple[Fault, float]] = {}
        """The faults of level sensors that no single reading can show, and their offsets."""
        self._marked: set[tuple[str, datetime, bool]] = set()

    def recall(self) -> Iterator[Doubt]:
        """The faults from before a restart. Without an enable tag, a restart accepts an offset."""
        tags, records = self._site.file.opcua, self._context.journal.latest("level_fault")
        for record in (record for record in records if record.fields["fault"]):
            tank, instrument = record.fields["tank"], Instrument(record.fields["instrument"])
            fault, offset_m3 = Fault[record.fields["fault"]], record.fields["offset_m3"]
            self._lasting[tank, instrument] = fault, offset_m3
            mapped = tags and (instrument is Instrument.LEVEL or tank in tags.second_levels)
            if tags and mapped and (tags.enable or fault not in OFFSETS):
                yield Doubt(tank, instrument, fault, self._clock.elapsed_s(), offset_m3)

    def note(self, estimate: Estimate) -> None:
        texts: dict[str, list[str]] = {}
        for doubt in (doubt for doubt in estimate.doubts if doubt.fault not in _NO_BAD_READING):
            texts.setdefault(doubt.subject, []).append(self._words(doubt))
        alarms = self._context.alarms
        alarms.set("bad_reading", {k: " and ".join(parts) for k, parts in texts.items()})
        bursts = (doubt.subject for doubt in estimate.doubts if doubt.fault is Fault.BURST)
        alarms.set("burst", dict.fromkeys(bursts, "loses far more water than usual: a burst?"))
        self._note_level_faults(estimate)
        for suspect in estimate.suspects:
            self.mark(suspect)

    def _words(self, doubt: Doubt) -> str:
        verb = "is" if doubt.instrument is Instrument.FLOAT else "has"
        article = "an" if doubt.instrument is Instrument.OUTFLOW else "a"
        text = f"{verb} {article} {doubt.instrument} that {doubt.fault.value}"
        if doubt.fault is Fault.STEP:
            tank = self._site.plant.tanks[self._site.plant.tank_names.index(doubt.subject)]
            middle_m3, half_m3 = tank.min_m3 + tank.band_m3 / 2, doubt.offset_m3 / 2
            ends_m3 = middle_m3 + half_m3, middle_m3 - half_m3
            size = Display(self._site).difference(tank.name, *ends_m3)
            text += f" {'up' if half_m3 > 0 else 'down'} by {size}"
        return text

    def _note_level_faults(self, estimate: Estimate) -> None:
        before, now = self._lasting, {}
        for doubt in estimate.doubts:
            if doubt.instrument in _LEVELS and doubt.fault in (Fault.STUCK, *OFFSETS):
                now[doubt.subject, doubt.instrument] = doubt.fault, doubt.offset_m3
        self._lasting = now
        for key in (key for key in before | now if before.get(key) != now.get(key)):
            (tank, instrument), (fault, offset_m3) = key, now.get(key, (None, 0.0))
            fields = {"tank": tank, "instrument": instrument.value, "offset_m3": offset_m3}
            fields["fault"] = fault.name if fault else ""
            self._context.note("level_fault", f"{instrument} {tank}", **fields)

    def mark(self, suspect: Suspect) -> None:
        """Record each step since the fault began as suspect, so that the forecast ignores it."""
        site, now, is_burst = self._site, self._clock.now(), suspect.fault is Fault.BURST
        ago = min(timedelta(seconds=self._clock.elapsed_s() - suspect.since_s), LONGEST_STILL)
        # On a model, a burst is known up to the last whole step only.
        last = now - timedelta(seconds=site.step_s * bool(is_burst and site.network))
        start = site.calendar.step_start(now - ago + timedelta(seconds=1), site.step_s)
        reason = suspect.fault.name.lower()
        while start <= last:
            if (key := (suspect.zone, start, reason in MEASURED)) not in self._marked:
                self._marked = {k for k in self._marked if now - k[1] < 2 * LONGEST_STILL} | {key}
                self._context.record([Record(start, "suspect", suspect.zone, {"reason": reason})])
            start += timedelta(seconds=site.step_s)
