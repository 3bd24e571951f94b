"""What carries over from cycle to cycle: peaks paid, energy and water used, and hours run.

A meter's power is as it was measured or estimated at each reading, where it has tags or other load.
Other power and flows are those of the site's model under the recorded pump runs, as a plan's are.
The journal holds all of it.
"""

import logging
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np

from mpcd.control.demand import model_balance
from mpcd.readings import LONGEST_GAP_S, Reading, recorded
from mpcd.site import problem_inputs
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record
from mpcd_models.billing.meter import Basis, Meter, Span
from mpcd_models.billing.ratchet import RATCHET
from mpcd_models.billing.water_contract import WaterContract
from mpcd_models.errors import InputError
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, HOUR_S, Profile, changed_rows
from mpcd_models.rules.licence import Abstraction, Licence
from mpcd_models.rules.limits import Rule
from mpcd_models.rules.source_volume import SourceCap
from mpcd_models.trajectory import Trajectory
from mpcd_models.windows import BillingPeriod

log = logging.getLogger(__name__)

_FIELDS = {"power": "power_kw", "import": "power_kw", "source": "flow_m3h"}
_PERIOD_DAYS = {"day": 2, "week": 8, "month": 32, "year": 367}
_NEVER_S = 2**62
_PaidKw = dict[tuple[str, str, str], float]
MEAN_S = 300
CATCH_UP = timedelta(days=1)
"""How far back a daemon that starts looks for readings that have not been accounted for."""
WEAR_KEPT = timedelta(days=30)


class BillingState:
    def __init__(self, site: Site, journal: Journal, now: datetime) -> None:
        self._site, self._journal = site, journal
        tariffs = site.file.built_tariffs.values()
        periods = [rate.period for t in tariffs for rate in t.peak_rates]
        periods += [rate.period for t in tariffs for rate in t.energy_rates if rate.above_kwh]
        sources = site.file.sources.values()
        periods += [BillingPeriod(source.billed_by) for source in sources if source.billed_by]
        metered = any(s.max_daily is not None or s.max_change is not None for s in sources)
        self._licences = list(problem_inputs.licences(site.file, site.calendar))
        self._needed = bool(periods or metered or self._licences or site.control.even_wear)
        self._kept = timedelta(days=max((_PERIOD_DAYS[p.unit] for p in periods), default=2))
        self._steps: dict[tuple[str, str], dict[int, float]] = {}
        """By kind and name: the value from each second since 1970 on."""
        self._run_h: dict[str, float] = {}
        self._until, self._past_months = now - CATCH_UP, PastMonths(site, journal)
        if self._needed:
            since = now - max(self._kept, WEAR_KEPT)
            self._take(journal.read(list(_FIELDS), since, now) + journal.latest("wear", since, now))
        if self._licences:
            year = timedelta(days=_PERIOD_DAYS["year"])
            latest = {r.name: r.fields for r in journal.latest("abstraction", now - year, now)}
            self._licences = [self._recalled(licence, latest) for licence in self._licences]

    def _keys(self, licence: Licence) -> tuple[str, list[str]]:
        """The name of a licence's `abstraction` record, and the licence's fields in it."""
        source = self._site.plant.sources[licence.source].name
        return source, [f"{licence.period.unit}_{field}" for field in Abstraction._fields]

    def _recalled(self, licence: Licence, latest: Mapping[str, Mapping[str, Any]]) -> Licence:
        source, keys = self._keys(licence)
        fields = latest.get(source, {})
        return replace(licence, recorded=Abstraction(*(fields.get(key, 0) for key in keys)))

    def _take(self, records: list[Record]) -> list[Record]:
        for record in records:
            if record.kind == "wear":
                self._run_h[record.name] = record.fields["run_h"]
                self._until = max(self._until, record.time)
                continue
            seconds = (int(record.time.timestamp()) + s for s in record.fields["offsets_s"])
            steps = self._steps.setdefault((record.kind, record.name), {})
            steps.update(zip(seconds, record.fields[_FIELDS[record.kind]], strict=True))
        return records

    def settle(self, now: datetime) -> list[Record]:
        """Account for the readings since the last call. The caller journals the records."""
        if not self._needed:
            return []
        since, self._until = min(max(self._until, now - CATCH_UP), now), now
        links, records = set(self._site.plant.links), []
        readings = [r for r in recorded(self._journal, since, now) if r.settings.keys() >= links]
        pairs = enumerate(pairwise(readings), start=1)
        gaps = [i for i, pair in pairs if _apart_s(*pair) > LONGEST_GAP_S]
        for first, last in pairwise([0, *gaps, len(readings)]):
            if last - first > 1 and _apart_s(readings[first], readings[last - 1]):
                records += self._accounts(readings[first:last])
        records += self._take(list(self._imports(since, now)))
        oldest_s = (now - self._kept).timestamp()
        for steps in self._steps.values():
            for second in [second for second in steps if second < oldest_s]:
                del steps[second]
        return records

    def _imports(self, since: datetime, now: datetime) -> Iterator[Record]:
        """Each meter's import, as means over 5 min, from which any peak interval can be made up."""
        since_s, now_s = int(since.timestamp()), int(now.timestamp())
        samples: dict[str, dict[int, float]] = {}
        for r in self._journal.read(["meter"], since - timedelta(seconds=LONGEST_GAP_S), now):
            samples.setdefault(r.name, {})[int(r.time.timestamp())] = max(r.fields["power_kw"], 0)
        inner_s = np.arange(since_s - since_s % MEAN_S + MEAN_S, now_s, MEAN_S)
        edges_s = np.r_[since_s, inner_s, now_s]
        for name, own in samples.items() if since_s < now_s else ():
            ends = {
                s + LONGEST_GAP_S: 0.0
                for s, after in pairwise([*own, _NEVER_S])
                if after > s + LONGEST_GAP_S
            }
            seconds, kw = np.array(sorted(({0: 0.0, _NEVER_S: 0.0} | own | ends).items()), object).T
            means_kw = Profile(seconds.astype(int), kw[:-1, None].astype(float)).mean_over(edges_s)
            fields = {
                "offsets_s": (edges_s - since_s).tolist(),
                "power_kw": [*means_kw[:, 0].round(2).tolist(), 0.0],
            }
            yield Record(since.replace(microsecond=0), "import", name, fields)

    def _accounts(self, readings: list[Reading]) -> list[Record]:
        if not (run := self._rerun(readings)):
            return []
        return self._take(list(self._usage(readings, run))) + self._abstracted(readings, run)

    def _abstracted(self, readings: list[Reading], run: Trajectory) -> list[Record]:
        """With tables of states, a licence goes by the stations' measured flows."""
        plant, first = self._site.plant, readings[0]
        source_m3h = Profile(run.edges_s, run.source_m3h)
        names = [station.name for station in plant.stations]
        flows_m3h = np.array([[r.flow_m3h.get(name, np.nan) for name in names] for r in readings])
        if not self._site.network and not np.isnan(flows_m3h).any():
            seconds = np.array([_apart_s(first, reading) for reading in readings])
            source_m3h = Profile(seconds, (flows_m3h[1:] + flows_m3h[:-1]) / 2 @ plant.from_sources)
        self._licences = [licence.recording(first.time, source_m3h) for licence in self._licences]
        fields: dict[str, dict[str, Any]] = {}
        for licence in self._licences:
            source, keys = self._keys(licence)
            fields.setdefault(source, {}).update(zip(keys, licence.recorded, strict=True))
        return [Record(readings[-1].time, "abstraction", *each) for each in fields.items()]

    def _usage(self, readings: list[Reading], run: Trajectory) -> Iterator[Record]:
        plant, begin = self._site.plant, readings[0].time.replace(microsecond=0)
        for kind, names, values in (
            ("power", [s.name for s in plant.stations], run.power_kw),
            ("source", [s.name for s in plant.sources], run.source_m3h),
        ):
            for name, column in zip(names, values.T, strict=True):
                # What is not seen is not counted, so each series ends at 0.
                rows = changed_rows(column := np.r_[column, 0][:, None])
                series = {
                    "offsets_s": run.edges_s[rows].tolist(),
                    _FIELDS[kind]: column[rows, 0].tolist(),
                }
                yield Record(begin, kind, name, series)
        for pump, hours in zip(plant.pumps, (run.hours @ run.running).tolist(), strict=True):
            run_h = self._run_h.get(pump, 0) + hours
            yield Record(readings[-1].time, "wear", pump, {"run_h": run_h})

    def _rerun(self, readings: list[Reading]) -> Trajectory | None:
        site, first = self._site, readings[0]
        span_s = _apart_s(first, readings[-1])
        usual_m3 = dict(zip(site.plant.tank_names, site.marks_m3("target").tolist(), strict=True))
        first = replace(first, volume_m3=usual_m3 | first.volume_m3)
        switches = {_apart_s(first, reading): reading.settings for reading in readings}
        demand_m3h = Profile(np.array([0, span_s]), np.zeros((1, len(site.plant.zones))))
        if site.network:
            demand_m3h = site.model_demand(first.time, span_s)
        strength = model_balance.pump_strength(site, self._journal, first.time)
        try:
            return model_balance.rerun(site, first, switches, demand_m3h, strength)
        except InputError as error:
            log.warning("the last step's power is not counted: %s", error)
            return None

    def _series(self, kind: str, names: list[str], start: datetime, duration_s: int) -> Profile:
        """The sum over `names`, in one column, in seconds from `start`."""
        parts, start_s = [], int(start.timestamp())
        for name in names:
            steps = sorted(self._steps.get((kind, name), {}).items())
            seconds = np.array([0, *(second for second, _ in steps), _NEVER_S]) - start_s
            parts.append(Profile(seconds, np.array([0, *(value for _, value in steps)])[:, None]))
        edges_s = np.unique(np.concatenate([part.edges_s for part in parts]).clip(0, duration_s))
        return Profile(edges_s, np.sum([part.at(edges_s[:-1]) for part in parts], axis=0))

    def _drawn_m3(self, source: str, start: datetime, back_s: int) -> float:
        drawn = self._series("source", [source], start - timedelta(seconds=back_s), back_s)
        return float(np.diff(drawn.edges_s) @ drawn.values[:, 0]) / HOUR_S if back_s else 0.0

    def carried_into(self, problem: Problem) -> Problem:
        """The problem with the peaks paid, and the energy, water and running hours used so far."""
        if not self._needed or not problem.past:
            return problem
        site, start = self._site, problem.start
        step_h = site.step_s / HOUR_S
        seen = (s.name for s in problem.plant.sources if self._steps.get(("source", s.name)))
        source_m3h = {name: self._drawn_m3(name, start, site.step_s) / step_h for name in seen}
        past = replace(problem.past, source_m3h=source_m3h, run_h=dict(self._run_h))
        # To the end of the hour, or the first minutes of an interval would pass for all of it.
        rest_of_hour_s = -site.calendar.into_step_s(start, HOUR_S) % HOUR_S
        back_s = int(self._kept.total_seconds()) + rest_of_hour_s
        span = Span(site.calendar, start - self._kept, back_s, Basis.WHOLE)
        before = {meter.name: meter for meter in problem_inputs.meters(site.file, span)}
        months_kw = self._past_months.peaks_kw(start)
        meters = (self._paid(m, before.get(m.name, m), span, months_kw) for m in problem.meters)
        rules = (self._left(rule, start) for rule in problem.site_rules)
        return replace(problem, meters=tuple(meters), site_rules=tuple(rules), past=past)

    def _left(self, rule: Rule, now: datetime) -> Rule:
        """A licence, a contract or today's cap on a source, less what has been drawn."""
        if isinstance(rule, WaterContract):
            name = self._site.plant.sources[rule.source].name
            first_s = min(self._steps.get(("source", name), ()), default=now.timestamp())
            back_s = max(int(min(now.timestamp() - first_s, -rule.periods_s[0])), 0)
            return replace(rule, counted_s=back_s, drawn_m3=self._drawn_m3(name, now, back_s))
        if isinstance(rule, Licence):
            recorded = {(own.source, own.period): own.recorded for own in self._licences}
            return replace(rule, recorded=recorded.get((rule.source, rule.period), rule.recorded))
        if not isinstance(rule, SourceCap) or rule.from_s:
            return rule
        today_s = -int(BillingPeriod("day").edges_s(self._site.calendar, now, 1)[0])
        drawn_m3 = self._drawn_m3(self._site.plant.sources[rule.source].name, now, today_s)
        return replace(rule, max_m3=max(rule.max_m3 - drawn_m3, 0))

    def import_kw(self, meter: Meter, span: Span) -> Profile:
        """A meter's import: as measured, and by the site's figures before measurements began."""
        names = [self._site.plant.stations[i].name for i in meter.stations]
        power_kw = self._series("power", names, span.start, span.duration_s)
        if imports := self._steps.get(("import", meter.name)):
            measured = self._series("import", [meter.name], span.start, span.duration_s)
            edges_s = power_kw.plus(measured).edges_s
            since = edges_s[:-1, None] >= min(imports) - span.start.timestamp()
            both_kw = (profile.at(edges_s[:-1]) for profile in (measured, power_kw))
            power_kw = Profile(edges_s, np.where(since, *both_kw))
        return power_kw

    def _paid(self, meter: Meter, before: Meter, span: Span, months_kw: _PaidKw) -> Meter:
        """The meter with its peaks paid and blocks used. `before` is it over the past `span`."""
        power_kw = self.import_kw(meter, span)
        used_kwh = {(t.name, t.counted.period): t.counted.kwh(power_kw).sum() for t in before.tiers}
        tiers = (
            replace(t, left_kwh=max(t.left_kwh - used_kwh.get((t.name, t.counted.period), 0), 0))
            for t in meter.tiers
        )
        return replace(meter.having_paid(before.paid_kw(power_kw) | months_kw), tiers=tuple(tiers))


class PastMonths:
    """The peaks of the billing months that have ended, for tariffs with a ratchet.

    Each month is read from the journal once, and by itself, so that writes wait only briefly.
    """

    def __init__(self, site: Site, journal: Journal) -> None:
        self._site, self._journal = site, journal
        self._read: dict[datetime, _PaidKw] = {}

    def peaks_kw(self, now: datetime) -> _PaidKw:
        found: _PaidKw = {}
        for tariff in self._site.file.built_tariffs.values():
            if tariff.ratchet and (rates := tariff.ratcheted_rates):
                month, back_s = rates[0].period, max(tariff.ratchet.months_back, 11) * 31 * DAY_S
                since = now - timedelta(seconds=back_s)
                edges_s = month.edges_s(self._site.calendar, since, back_s + 1).tolist()
                for from_s, until_s in pairwise(edges_s[:-1]):
                    start = since + timedelta(seconds=from_s)
                    if start not in self._read:
                        self._read[start] = self._of_month(start, until_s - from_s)
                    found |= self._read[start]
        return found

    def _of_month(self, start: datetime, duration_s: int) -> _PaidKw:
        site, span = self._site, Span(self._site.calendar, start, duration_s, Basis.WHOLE)
        state = BillingState(site, self._journal, start + timedelta(seconds=duration_s))
        return {
            (meter.name, RATCHET, whole.period): whole.peak_kw(state.import_kw(meter, span))
            for meter in problem_inputs.meters(site.file, span)
            # A meter with another billing day has parts of two months here.
            if meter.ratchet and len(meter.ratchet.months) == 1
            for whole in meter.ratchet.months
        }


def after_past_months(site: Site, start: datetime) -> Site:
    """The site with its journal's peaks of the months before `start`, if a tariff has a ratchet."""
    has_ratchet = any(tariff.ratchet for tariff in site.file.built_tariffs.values())
    if not has_ratchet or not site.journal_path.exists():
        return site
    with closing(Journal(site.journal_path)) as journal:
        return replace(site, past_peaks_kw=PastMonths(site, journal).peaks_kw(start))


def _apart_s(earlier: Reading, later: Reading) -> int:
    return int(later.time.timestamp()) - int(earlier.time.timestamp())
