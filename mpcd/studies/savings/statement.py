"""A month's statement, from the journal."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from mpcd.control.billing_state import after_past_months
from mpcd.control.demand.balance import history
from mpcd.control.demand.table import DemandTable
from mpcd.control.override_book import told
from mpcd.control.worker import InProcess
from mpcd.report.comparison import Comparison, ExcludedPeriod
from mpcd.report.page import render
from mpcd.report.statement import PumpLine, Statement
from mpcd.site.site import Site
from mpcd.studies.progress import SILENT, Progress
from mpcd.studies.replay.joined import joined
from mpcd.studies.replay.loop import Replay
from mpcd.studies.replay.ratios import UNMEASURED_ERROR, Calibration
from mpcd.studies.replay.recorded import RecordedHistory
from mpcd.studies.replay.uncertainty import saving_range
from mpcd.studies.savings import month as months
from mpcd.studies.savings.calibration import calibrated
from mpcd.studies.savings.health import pump_health
from mpcd.studies.savings.logged import Logged
from mpcd.studies.savings.own_control import learnt_stages, with_stages
from mpcd_adapters.files import write_text
from mpcd_adapters.journal import Journal
from mpcd_adapters.tables.writing import write_csv
from mpcd_models.errors import InputError
from mpcd_models.forecast import HISTORY_S
from mpcd_models.profile import DAY_S, HOUR_S
from mpcd_models.windows import BillingPeriod

TELLING_S = 2 * DAY_S
"""The PLC must have had the pumps so long, to test the baseline and to say what was missed."""


def statement(site: Site, month: str | None = None, progress: Progress = SILENT) -> Statement:
    """What a `month`, such as 2026-03, has saved; by default that of the last reading."""
    if not site.journal_path.is_file():
        raise InputError(f"{site.journal_path}: no journal yet; `mpcd run` writes it")
    with closing(Journal(site.journal_path)) as journal:
        if not (span := journal.span("pump")):
            raise InputError(f"{site.journal_path}: holds no readings")
        start, end = _period(site, month, *span)
        logged = Logged(site := told(after_past_months(site, start), journal), start, end)
        calibration = calibrated(logged, journal, span[0])
        held = months.in_control(logged, journal)
        stages, stages_error = learnt_stages(site, journal, span[0], end)
        demand = history(journal, logged.start, logged.start - timedelta(seconds=HISTORY_S))
    site = site.knowing({key: site.price_sources.on_record(key) for key in site.series})
    site = replace(site, correction=lambda problem: with_stages(calibration(problem), stages))
    if not (stretches := list(months.stretches(site, logged, held))):
        raise InputError(f"{site.journal_path}: has no whole step with every level and status then")
    site = months.with_metered_load(site, logged, stretches)
    pairs = [(stretch, months.compared(site, stretch)) for stretch in stretches]
    # While the PLC has the pumps, the baseline is what happened.
    parts = [part if s.in_control else replace(part, baseline=part.outcome) for s, part in pairs]
    result = joined(parts, " ".join(_notes(site, calibration, stages)), list(_gaps(logged, parts)))
    local = [(s, part) for s, part in pairs if not s.in_control and part.duration_s >= TELLING_S]
    error = _baseline_error([part for _, part in local])
    low = high = 0.0
    if ours := [part for stretch, part in pairs if stretch.in_control]:
        low, high = saving_range(parts, calibration)
        doubt = max(abs(error or 0), stages_error) * sum(part.baseline.cost for part in ours)
        low, high = low - doubt, high + doubt
    seconds = np.concatenate([_seconds(logged, part) for part in parts])
    return Statement(
        result,
        f"{logged.start.astimezone(site.calendar.zone) - timedelta(_billing_day(site) - 1):%Y-%m}",
        (low, high),
        float(held.at(seconds).mean()),
        error,
        _missed(site, [stretch for stretch, _ in local], demand, progress),
        list(_pump_lines(result, span[0], logged.end)),
    )


def write_statement(made: Statement, report: Path | None, csv: Path | None) -> None:
    if csv:
        write_csv(csv, made.rows())
    if report:
        write_text(report, render(made.result, "savings.html", statement=made))


def _billing_day(site: Site) -> int:
    return next((tariff.billing_day for tariff in site.file.tariffs.values()), 1)


def _period(
    site: Site, month: str | None, first: datetime, last: datetime
) -> tuple[datetime, datetime]:
    """The whole steps of the billing month that the journal reaches into."""
    calendar, slack = site.calendar, timedelta(seconds=2 * site.control.sample)
    begin = calendar.step_start(first - slack + timedelta(seconds=site.step_s), site.step_s)
    end = calendar.step_start(last + slack, site.step_s)
    within = end - timedelta(seconds=1)
    if month:
        if not re.fullmatch(r"(19[789]|20\d|21\d)\d-(0[1-9]|1[0-2])", month):
            raise InputError(f'--month: cannot read "{month}"; write it like 2026-03')
        day = datetime.fromisoformat(f"{month}-{_billing_day(site):02}T12:00")
        within = day.replace(tzinfo=calendar.zone).astimezone(UTC)
    edges_s = BillingPeriod("month", _billing_day(site)).edges_s(calendar, within, 1).tolist()
    begin, end = (
        max(begin, within + timedelta(0, edges_s[0])),
        min(end, within + timedelta(0, edges_s[1])),
    )
    if begin >= end:
        since, until = (
            f"{time.astimezone(calendar.zone):%Y-%m-%d %H:%M}" for time in (first, last)
        )
        raise InputError(
            f"{site.journal_path}: has no whole step then; it runs from {since} to {until}"
        )
    return begin, end


def _seconds(logged: Logged, part: Comparison) -> np.ndarray:
    return (part.problem.start - logged.start).total_seconds() + np.arange(30, part.duration_s, 60)


def _gaps(logged: Logged, parts: Sequence[Comparison]) -> Iterator[ExcludedPeriod]:
    starts = [part.problem.start for part in parts]
    ends = [part.problem.start + timedelta(seconds=part.duration_s) for part in parts]
    for since, until in zip([logged.start, *ends], [*starts, logged.end], strict=True):
        if since < until:
            yield ExcludedPeriod(since, until, "the journal lacks a level or a status")


def _notes(site: Site, calibration: Calibration, learnt: Collection[str]) -> Iterator[str]:
    yield "From the journal. The baseline is simulated, on the demand that really came."
    marked = {tank.name for tank in site.plant.tanks if tank.triggers_m3}
    unknown = [s for s in site.plant.stations if s.name not in learnt and not s.stages]
    if learnt:
        yield f"It runs {', '.join(learnt)} by the levels at which the PLC did, in the journal."
    if guessed := [s.name for s in unknown if s.feeds not in marked and not site.network]:
        yield (
            f"How the PLC runs {', '.join(guessed)} is not known, so default levels stand in, and"
            " the saving may be far off; `mpcd fit` learns the real ones from older records."
        )
    pumping = [station.name for station in site.plant.stations if not station.of_valves]
    for what, by_station in (("Flow", calibration.flow), ("Power", calibration.power)):
        if blind := [name for name in pumping if not by_station[name].measured]:
            yield (
                f"{what} is not measured for {', '.join(blind)}: it is the site file's, taken to be"
                f" uncertain by {UNMEASURED_ERROR:.0%}."
            )


def _baseline_error(local: Sequence[Comparison]) -> float | None:
    """By what share the simulated baseline costs more than the PLC's own operation did."""
    if not local:
        return None
    whole = joined(local, "", ())
    return whole.saving_on(whole.local)[1] / 100


def _missed(
    site: Site, stretches: Sequence[months.Stretch], past: pd.DataFrame, progress: Progress
) -> Comparison | None:
    """A replay of the stretches in which the PLC had the pumps."""
    if not stretches:
        return None
    zones = list(site.plant.zone_names)
    earlier = {z: past.loc[past["zone"] == z, "demand_m3h"].groupby(level=0).last() for z in zones}
    frames = [pd.DataFrame(earlier).iloc[:-1]]
    for stretch in stretches:
        times = stretch.recorded.start + pd.to_timedelta(stretch.demand_m3h.edges_s, "s")
        frames.append(pd.DataFrame(stretch.demand_m3h.values, times[:-1], zones).reindex(times))
    table = DemandTable(site, "the journal", pd.concat(frames).groupby(level=0).last())
    records = RecordedHistory(table, [stretch.recorded for stretch in stretches], [], [])
    start, last = stretches[0].recorded.start, stretches[-1].recorded
    span_s = int((last.start - start).total_seconds()) + last.schedule.duration_s
    replay = Replay(
        site.with_control(mode="control", stagger=0), start, span_s, table, records, (1, 1), ""
    )
    progress.say("Replaying the time in which the PLC had the pumps, to say what was missed.")
    total_s = sum(stretch.recorded.schedule.duration_s for stretch in stretches)
    with closing(Journal()) as journal, progress.cycles(site, total_s) as observer:
        return replay.run(InProcess(site.control.method), journal, observer)


def _pump_lines(result: Comparison, first: datetime, end: datetime) -> Iterator[PumpLine]:
    plant, run = result.problem.plant, result.outcome.trajectory
    per_kwh = result.problem.prices.mean_over(run.edges_s)
    years = result.duration_s / (365 * 24 * HOUR_S)
    for health in pump_health(result.site, first, end):
        i, station = next((i, s) for i, s in enumerate(plant.stations) if health.pump in s.pumps)
        together = run.running[:, [plant.pumps.index(pump) for pump in station.pumps]].sum(axis=1)
        share = run.running[:, plant.pumps.index(health.pump)] / together.clip(1)
        cost = float(run.hours @ (share * run.power_kw[:, i] * per_kwh[:, i]))
        loss = cost / years * health.change / (1 + health.change) if health.worn else 0.0
        yield PumpLine(
            health.pump,
            health.first_kwh_per_m3,
            health.change,
            health.worn,
            loss,
            health.power_measured,
        )
