"""From a study's options to the period, demand and records of a replay."""

from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from mpcd.control.billing_state import after_past_months
from mpcd.control.demand.table import DemandTable
from mpcd.report.comparison import ExcludedPeriod
from mpcd.simulation.build import check_mismatch
from mpcd.simulation.plant_file import load_plant
from mpcd.site.period import duration_s, start_time
from mpcd.site.site import Site
from mpcd.studies.history.telemetry import load_telemetry
from mpcd.studies.options import Study
from mpcd.studies.replay.loop import Replay
from mpcd.studies.replay.recorded import recorded_history
from mpcd_models.errors import InputError
from mpcd_models.forecast import NDF_WEEKS

MOST_HOURS = 2 * 366 * 24


def prepare(site: Site, options: Study) -> Replay:
    """Reads and checks all that a replay of `site` needs, and runs nothing yet."""
    # Seconds between starts change no cost, but would put the switches off their grid.
    site = site.with_control(mode="control", stagger=0)
    site = site.knowing({key: site.price_sources.on_record(key) for key in site.series})
    mismatch = options.plant_demand, options.plant_pumps
    check_mismatch(*mismatch)
    table, history, file_notes = None, None, []
    if options.plant and (options.telemetry or options.demand):
        raise InputError("--plant: has a demand of its own; drop --demand and --telemetry")
    plant = load_plant(site, options.plant) if options.plant else None
    if options.telemetry:
        if options.demand or mismatch != (1, 1):
            raise InputError(
                "--telemetry: gives the demand and the plant; drop the flags for those"
            )
        telemetry = load_telemetry(site, options.telemetry, options.hints)
        first, last = (time.to_pydatetime() for time in telemetry.volume_m3.index[[0, -1]])
        first = site.calendar.step_start(first + timedelta(seconds=site.step_s - 1), site.step_s)
        start, span_s = _span(site, options, first, site.calendar.step_start(last, site.step_s))
        history = recorded_history(site, telemetry, start, span_s)
        if start > first and not options.start:
            learning = ExcludedPeriod(first, start, "kept for the forecast to learn from")
            history = replace(history, left_out=[learning, *history.left_out])
        table, file_notes = history.demand, telemetry.notes
        origin = f"the demand behind the records in {Path(options.telemetry).name}"
    elif options.demand:
        table, origin = DemandTable.read(site, options.demand, options.hints), options.demand.name
        start, span_s = _span(site, options, table.first, table.end)
        file_notes = table.notes
    elif site.network:
        start, origin = start_time(options.start, site, site.model_start), "the model's demand"
        origin = f"the plant in {options.plant.name}" if options.plant else origin
        own_s = plant.duration_s // 60 * 60 if plant else 0
        span_s = duration_s(options.hours, own_s or site.model_duration_s, MOST_HOURS)
    else:
        raise InputError("replay needs history; add --demand FILE or --telemetry FILE")
    spans = [(s.start, s.schedule.duration_s) for s in history.stretches] if history else []
    for span in spans or [(start, span_s)]:
        _check_prices(site, *span)
    site = after_past_months(site, start)
    site.try_method(start)
    note = f"Simulated in closed loop on {origin}, with no sight of the future."
    if history and len(history.stretches) > 1 and site.file.quality:
        note += " Water quality is judged only in a replay of one stretch."
    if (table or plant) and any(site.override_rules(start, span_s).draws()):
        note += " That demand is taken to include what the overrides announce."
    if mismatch != (1, 1):
        note += (
            f" The plant has {options.plant_demand:.0%} of that demand,"
            f" and its pumps give {options.plant_pumps:.0%} of their flow."
        )
    repairs = tuple(history.notes if history else ())
    repairs += tuple(f"In reading the whole file: {line}." for line in file_notes)
    return Replay(site, start, span_s, table, history, mismatch, note, plant, repairs)


def _span(site: Site, options: Study, first: datetime, end: datetime) -> tuple[datetime, int]:
    """The replay's start and seconds. A long history keeps its first weeks for the forecast."""
    warm = first + timedelta(weeks=NDF_WEEKS)
    start = start_time(options.start, site, warm if end - warm >= timedelta(weeks=1) else first)
    return start, duration_s(options.hours, max(int((end - start).total_seconds()), 60), MOST_HOURS)


def _check_prices(site: Site, start: datetime, span_s: int) -> None:
    """Refuses a period that lacks a price, since a bill at forecast prices proves no saving."""
    from_s, zone = int(start.timestamp()), site.calendar.zone
    for key, section in site.series.items():
        gap_s = site.published[key].first_gap_s(from_s, from_s + span_s)
        if gap_s is not None and section.source:
            where = section.file or f"the journal {site.journal_path}"
            mend = "add the values" if section.file else "name a file of past values"
            raise InputError(
                f"{site.path}: {key}: {where} has no value for"
                f" {datetime.fromtimestamp(gap_s, zone):%Y-%m-%dT%H:%M}, which the replay needs;"
                f" {mend}, or change --start and --hours"
            )
