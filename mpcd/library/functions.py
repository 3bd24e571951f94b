"""The library's functions. Unusable input raises `InputError`; a broken limit does not.

Each imports its work when it is called, so that `import mpcd` and `mpcd --help` are instant.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeVar, Unpack

from mpcd.library.keywords import (
    File,
    PlanKeywords,
    Repeated,
    Table,
    TableKeywords,
    Time,
    as_flags,
    checked,
    hints_of,
    refuse_unknown,
    study_of,
    tables,
    zone_of,
)
from mpcd.site.load import load_site
from mpcd.studies.options import Outputs, Study
from mpcd_models.errors import InputError

if TYPE_CHECKING:
    from mpcd.library.results import Bill, Fit, Forecast, Result
    from mpcd.report.comparison import Comparison
    from mpcd.site.site import Site
    from mpcd_models.rules.limits import Rule

__all__ = ["bill", "fit", "forecast", "load_site", "plan", "replay", "savings"]
T = TypeVar("T")

logging.getLogger("mpcd").addHandler(logging.NullHandler())


def plan(
    site: "Site | File",
    *,
    demand: "Table | None" = None,
    start: Time | None = None,
    hours: int | None = None,
    rules: Sequence["Rule"] = (),
    pump_out: Repeated | None = None,
    extra_flow: Repeated | None = None,
    after: str | None = None,
    lasting: str | None = None,
    report: File | None = None,
    csv: File | None = None,
    events: File | None = None,
    export_inp: File | None = None,
    **keywords: Unpack[PlanKeywords],
) -> "Result":
    """Make one schedule, and compare it with level control or the model's own controls.

    Args:
        site: From `load_site`, or the path that it takes.
        demand: A table with a column for each tank, in m3/h unless its heading has a unit. It is
            taken as the true future. By default, the model's demand or a forecast from the journal.
        start: A local time, such as 2026-03-01T06:00. By default, the demand's first row.
        hours: How long to plan. By default the site's horizon, or the model's duration.
        rules: Limits of your own. Each object has a method `limits(problem)`.
        pump_out: What if this pump were out? Plans from the daemon's present state.
        extra_flow: What if a fire or burst drew this flow, such as "tower=50 L/s"?
        after: When that event begins, such as "2 h" from now.
        lasting: How long that event lasts. By default, to the end of the plan.
        report: Write an HTML report here.
        csv: Write a row for each step here, as CSV.
        events: Write the switches here, as CSV.
        export_inp: Write the model here, with the schedule as its controls.
        **keywords: Those of `PlanKeywords` and `TableKeywords`.
    """
    from mpcd.library.results import Result, fields_of
    from mpcd.studies.plan import plan

    refuse_unknown(keywords, PlanKeywords)
    event = {"pump_out": pump_out, "extra_flow": extra_flow, "after": after, "lasting": lasting}
    files = {"report": report, "csv": csv, "events": events, "export_inp": export_inp}
    with tables() as saved:
        period = {"demand": saved.optional("demand", demand), "start": start, "hours": hours}
        options, outputs = study_of({**keywords, **period, **event, **files})
        result = _run(lambda: plan(_studied(site, options, outputs, rules), options, outputs))
        return Result(fields_of(result.summary(), saved.plain), result)


def replay(
    site: "Site | File",
    *,
    demand: "Table | None" = None,
    telemetry: "Table | None" = None,
    start: Time | None = None,
    hours: int | None = None,
    rules: Sequence["Rule"] = (),
    plant: File | None = None,
    plant_demand: float = 1.0,
    plant_pumps: float = 1.0,
    report: File | None = None,
    csv: File | None = None,
    events: File | None = None,
    influxdb: str | None = None,
    **keywords: Unpack[PlanKeywords],
) -> "Result":
    """Run the daemon's own cycle over history, on a simulated plant and blind to the future.

    Args:
        site: From `load_site`, or the path that it takes.
        demand: A table with a column for each tank, in m3/h unless its heading has a unit.
        telemetry: In place of the demand, SCADA's records: a table, a journal or "influxdb".
        start: A local time, such as 2026-03-01T06:00. By default the first four weeks are left
            for the forecast to learn from, if a week remains.
        hours: How long to replay. By default, to the end of the table.
        rules: Limits of your own, as for `plan`. Each cycle's plan keeps them; the guard does not
            know them.
        plant: An EPANET file to run as the plant. The controller never reads it.
        plant_demand: The plant's demand, as a multiple of the given one.
        plant_pumps: The flow of the plant's pumps, as a multiple of the site's figures.
        report: Write an HTML report here.
        csv: Write a row for each step here, as CSV.
        events: Write the switches here, as CSV.
        influxdb: Send the replay's journal to this database of the site's server.
        **keywords: Those of `PlanKeywords` and `TableKeywords`.
    """
    from mpcd.library.results import Result, fields_of
    from mpcd.studies.replay.run import replayed

    refuse_unknown(keywords, PlanKeywords)
    unlike = {"plant": plant, "plant_demand": plant_demand, "plant_pumps": plant_pumps}
    files = {"report": report, "csv": csv, "events": events, "influxdb": influxdb}
    with tables() as saved:
        period = {"demand": saved.optional("demand", demand), "start": start, "hours": hours}
        records = {"telemetry": saved.optional("telemetry", telemetry)}
        options, outputs = study_of({**keywords, **period, **records, **unlike, **files})

        def work() -> "Comparison":
            with replayed(_studied(site, options, outputs, rules), options, outputs) as result:
                return result

        result = _run(work)
        return Result(fields_of(result.summary(), saved.plain), result)


def forecast(
    history: "Table",
    *,
    hours: int,
    timezone: str | None = None,
    holidays: str | None = None,
    weather: "Table | None" = None,
    method: Literal["learned", "ndf"] = "learned",
    out: File | None = None,
    quantiles: File | None = None,
    **keywords: Unpack[TableKeywords],
) -> "Forecast":
    """Carry each series of a table on past its last row.

    Args:
        history: Up to 200 series, at any spacing from a minute to a day.
        hours: How far past the table's last row, up to 744.
        timezone: The customers' time zone, such as Europe/Rome. A frame's own is the default.
        holidays: A country, such as IT, or one with a region, such as US-CA.
        weather: A table of quantities such as temperature and rain, past and if known to come.
        method: "learned" fits a model to each series. "ndf" is the mean of the last four weeks.
        out: Write the forecast here, as CSV.
        quantiles: Write its 5, 25, 50, 75 and 95% quantiles here, as CSV.
        **keywords: Those of `TableKeywords`.
    """
    from mpcd.library.results import Forecast, fields_of
    from mpcd.site.calendars import calendar_of
    from mpcd.studies.forecast import forecast

    if not (zone := timezone or zone_of(history)):
        raise InputError('timezone: missing; give the customers\', such as "Europe/Rome"')
    if method not in ("learned", "ndf"):
        raise InputError('method: must be "learned" or "ndf"')
    with tables() as saved:
        made = forecast(
            saved.path("history", history),
            calendar_of(zone, holidays),
            checked("hours", hours, int),
            hints_of(keywords),
            method,
            saved.optional("weather", weather),
            (saved.optional("out", out), saved.optional("quantiles", quantiles)),
        )
        return Forecast(fields_of(made.summary(), saved.plain), made.values, made.quantiles)


def bill(
    file: "Site | File",
    load: "Table",
    *,
    timezone: str | None = None,
    power_factor: float | None = None,
    tariff: str | None = None,
    column: str | None = None,
    one_period: bool = False,
    **keywords: Unpack[TableKeywords],
) -> "Bill":
    """Itemise the electricity bill for a metered load.

    Args:
        file: An eeco CSV sheet, a URDB JSON file, or a site.
        load: At even steps, in kW unless its heading has another unit of power or energy.
        timezone: The tariff's time zone, such as America/Denver. By default the site's, or else
            the load's own.
        power_factor: The load's power factor, for charges per kVA.
        tariff: The name of the tariff, in a site with several.
        column: The name of the load's column, in a table with several series.
        one_period: Bill the load as one month, whatever its dates.
        **keywords: Those of `TableKeywords`.
    """
    from mpcd.library.results import Bill, fields_of
    from mpcd.studies.bill import bill

    source = _site_or_path("file", file)
    is_sheet = isinstance(source, Path) and source.suffix.lower() != ".toml"
    with tables() as saved:
        made = _run(
            lambda: bill(
                source,
                saved.path("load", load),
                hints_of(keywords),
                timezone=timezone or (zone_of(load) if is_sheet else None),
                power_factor=power_factor,
                tariff=tariff,
                column=column,
                one_period=one_period,
            )
        )
        return Bill(fields_of(made.summary(), saved.plain))


def fit(
    site: "Site | File",
    telemetry: "Table",
    *,
    start: Time | None = None,
    until: Time | None = None,
    out: File | None = None,
    meter: "Mapping[str, Table] | None" = None,
    **keywords: Unpack[TableKeywords],
) -> "Fit":
    """Work out each pump state's flow and power from records, and name those that have drifted.

    Args:
        site: A site file, whose stations may still lack their figures. Of a loaded site, its
            file is read again.
        telemetry: SCADA's records: a table, a journal or "influxdb".
        start: Use only the records from this local time on, such as 2026-03-01T06:00.
        until: Use only the records before this local time.
        out: Write a new site file here, with the fitted figures. It never overwrites.
        meter: The electricity supplier's intervals, to fit power on, by the name of the meter.
        **keywords: Those of `TableKeywords`.
    """
    from mpcd.library.results import Fit, fields_of
    from mpcd.studies.fit.run import fit

    given = _site_or_path("site", site)
    if not isinstance(given, Path) and given.document:
        raise InputError("site: fit fills in a site file, so give it a file and not a mapping")
    path = given if isinstance(given, Path) else given.path
    since, before = map(as_flags({"start": start, "until": until}).get, ("start", "until"))
    with tables() as saved:
        source, new_site = str(saved.path("telemetry", telemetry)), saved.optional("out", out)
        loads = {
            name: saved.path(f"meter {i}", own)
            for i, (name, own) in enumerate((meter or {}).items(), 1)
        }
        made = fit(path, source, hints_of(keywords), since, before, new_site, loads)
        return Fit(fields_of(made.summary(), saved.plain))


def savings(
    site: "Site | File",
    *,
    month: str | None = None,
    report: File | None = None,
    csv: File | None = None,
) -> "Result":
    """State what a month has saved, from the daemon's journal.

    Args:
        site: From `load_site`, or the path that it takes.
        month: Such as 2026-03. By default, the month of the journal's last reading.
        report: Write the statement here, as an HTML page.
        csv: Write the statement's figures here, as CSV.

    Returns:
        The month as it was run. Its `saving` lies between `saving_low` and `saving_high`.
    """
    from mpcd.library.results import Result, fields_of
    from mpcd.studies.savings.statement import statement, write_statement

    options, outputs = study_of({"report": report, "csv": csv})
    made = statement(_studied(site, options, outputs, ()), month and checked("month", month, str))
    write_statement(made, outputs.report, outputs.csv)
    return Result(fields_of(made.summary(), str), made.result)


def _site_or_path(name: str, given: "Site | File") -> "Site | Path":
    from mpcd.site.site import Site

    return given if isinstance(given, Site) else checked(name, given, Path)


def _studied(
    site: "Site | File", options: Study, outputs: Outputs, rules: Sequence["Rule"]
) -> "Site":
    from mpcd.studies.studied_site import studied_site

    studied = studied_site(_site_or_path("site", site), options, outputs.files)
    return replace(studied, own_rules=tuple(rules))


def _run(work: Callable[[], T]) -> T:
    """Studies start an event loop, so they need a thread where one is running, as in a notebook."""
    import asyncio

    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(work).result()
    return work()
