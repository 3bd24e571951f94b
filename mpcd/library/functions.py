"""The library's functions. Unusable input raises `InputError`; a broken limit does not."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Literal, TypeVar, Unpack, cast

from mpcd.library.keywords import (
    File,
    PlanKeywords,
    Repeated,
    Table,
    TableKeywords,
    as_flag,
    checked,
    hints_of,
    study_of,
    tables,
    zone_of,
)
from mpcd.library.results import Bill, Fit, Forecast, Result, fields_of
from mpcd.report.comparison import Comparison
from mpcd.site import load
from mpcd.site.calendars import calendar_of
from mpcd.site.site import Site
from mpcd.studies.options import Outputs, Study
from mpcd.studies.studied_site import studied_site
from mpcd_models.errors import InputError
from mpcd_models.rules.limits import Rule

T = TypeVar("T")

logging.getLogger("mpcd").addHandler(logging.NullHandler())


def load_site(
    path: File | Mapping[str, object], changes: Mapping[str, object] | None = None
) -> Site:
    """Read and check a site once, for several calls.

    Args:
        path: A site file, or an EPANET `.inp` file. Or a mapping with the keys of a site file,
            whose paths then start from the working directory.
        changes: Values in place of the file's, as in `{"tanks.tower.margin": "0.5 m"}`.

    Returns:
        The site, with its `name` and `path`. Its other attributes may change between releases.
    """
    by_keys = {tuple(key.split(".")): value for key, value in (changes or {}).items()}
    if isinstance(path, Mapping):
        return load.site_of_mapping(path, by_keys)
    return load.load_site(checked("path", path, Path), by_keys)


def plan(
    site: Site | File,
    *,
    demand: "Table | None" = None,
    start: str | datetime | None = None,
    hours: int | None = None,
    rules: Sequence[Rule] = (),
    pump_out: str | Sequence[str] | None = None,
    extra_flow: Repeated | None = None,
    after: str | None = None,
    lasting: str | None = None,
    report: File | None = None,
    csv: File | None = None,
    events: File | None = None,
    export_inp: File | None = None,
    **keywords: Unpack[PlanKeywords],
) -> Result:
    """Make one schedule, and compare it with level control or the model's own controls.

    Args:
        site: From `load_site`, or the path that it takes.
        demand: A column for each tank, in m3/h unless its heading has a unit. It is taken as the
            true future. Without it, the demand is the model's or is forecast from the journal.
        start: On the site's clock, unless it has an offset. By default, the demand's first row.
        hours: How long to plan. By default the site's horizon, or the model's duration.
        rules: Limits of your own. Each object has a method `limits(problem)`.
        pump_out: What if these pumps were out? Plans from the daemon's present state.
        extra_flow: What if a fire or burst drew this, as in `{"tower": "50 L/s"}`?
        after: When that event begins, such as `"2 h"`.
        lasting: How long it lasts. This is the flag `--for`.
        report: Write an HTML report here.
        csv: Write a row for each step here.
        events: Write the switches here.
        export_inp: Write the model here, with the schedule as its controls.
        **keywords: The search, its limits, and how to read the table.
    """
    from mpcd.studies.plan import plan

    outputs = _outputs(report=report, csv=csv, events=events, inp=export_inp)
    event = {"pump_out": pump_out, "extra_flow": extra_flow, "after": after, "lasting": lasting}
    with tables() as saved:
        table = saved.optional("demand", demand)
        options = study_of(keywords, demand=table, start=start, hours=hours, **event)
        result = _run(lambda: plan(_studied(site, options, outputs, rules), options, outputs))
        return Result(fields_of(result.summary(), saved.plain), result)


def replay(
    site: Site | File,
    *,
    demand: "Table | None" = None,
    telemetry: "Table | None" = None,
    start: str | datetime | None = None,
    hours: int | None = None,
    rules: Sequence[Rule] = (),
    plant: File | None = None,
    plant_demand: float = 1.0,
    plant_pumps: float = 1.0,
    report: File | None = None,
    csv: File | None = None,
    events: File | None = None,
    influxdb: str | None = None,
    **keywords: Unpack[PlanKeywords],
) -> Result:
    """Run the daemon's own cycle over history, on a simulated plant and blind to the future.

    Args:
        site: From `load_site`, or the path that it takes.
        demand: A column for each tank, in m3/h unless its heading has a unit.
        telemetry: In place of `demand`, SCADA's records: a table, a journal or `"influxdb"`.
        start: On the site's clock, unless it has an offset. By default the first four weeks are
            left for the forecast to learn from, if a week remains.
        hours: How long to replay. By default, to the end of the table.
        rules: Limits of your own, as for `plan`. Each cycle's plan keeps them; the guard does not
            know them.
        plant: An EPANET file to run as the plant. The controller never reads it.
        plant_demand: The plant's demand, as a multiple of the given one.
        plant_pumps: Its pumps' flow, as a multiple of the site's figures.
        report: Write an HTML report here.
        csv: Write a row for each step here.
        events: Write the switches here.
        influxdb: Send the replay's journal to this database of the site's server.
        **keywords: The search, its limits, and how to read the table.
    """
    from mpcd.studies.replay.run import replayed

    outputs = _outputs(report=report, csv=csv, events=events, influxdb=influxdb)
    unlike = {"plant": plant, "plant_demand": plant_demand, "plant_pumps": plant_pumps}
    with tables() as saved:
        given = {"demand": demand, "telemetry": telemetry}
        paths = {name: saved.optional(name, table) for name, table in given.items()}
        options = study_of(keywords, start=start, hours=hours, **paths, **unlike)

        def work() -> Comparison:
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
) -> Forecast:
    """Carry each series of a table on past its last row.

    Args:
        history: Up to 200 series, at any spacing from a minute to a day.
        hours: How far ahead, up to 744.
        timezone: The customers', such as `"Europe/Rome"`. A frame's own zone is the default.
        holidays: A country, such as `"IT"`, or with a region, such as `"US-CA"`.
        weather: Quantities such as temperature and rain, past and if known to come.
        method: `"ndf"` is the mean of the last four weeks.
        out: Write the forecast here.
        quantiles: Write its quantiles here.
        **keywords: How to read the table.
    """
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
    file: Site | File,
    load: "Table",
    *,
    timezone: str | None = None,
    power_factor: float | None = None,
    tariff: str | None = None,
    column: str | None = None,
    one_period: bool = False,
    **keywords: Unpack[TableKeywords],
) -> Bill:
    """Itemise the electricity bill for a metered load.

    Args:
        file: An eeco CSV sheet, a URDB JSON file, or a site.
        load: At even steps, in kW unless its heading has another unit of power or energy.
        timezone: The tariff's clock. By default the site's, or else the load's own.
        power_factor: For charges per kVA.
        tariff: Its name, in a site with several.
        column: Its name, in a table with several series.
        one_period: Bill the load as one month, whatever its dates.
        **keywords: How to read the table.
    """
    from mpcd.studies.bill import bill

    source = file if isinstance(file, Site) else checked("file", file, Path)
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
    site: Site | File,
    telemetry: "Table",
    *,
    start: str | datetime | None = None,
    until: str | datetime | None = None,
    out: File | None = None,
    meter: "Mapping[str, Table] | None" = None,
    **keywords: Unpack[TableKeywords],
) -> Fit:
    """Work out each pump state's flow and power from records, and name those that have drifted.

    Args:
        site: A site file, whose stations may still lack their figures. Of a loaded site, its
            file is read again.
        telemetry: SCADA's records: a table, a journal or `"influxdb"`.
        start: Use only the records from this time on.
        until: Use only those before this time.
        out: Write a new site file here, with the fitted figures. It never overwrites.
        meter: The electricity supplier's intervals, to fit power on, by the name of the meter.
        **keywords: How to read the table.
    """
    from mpcd.studies.fit.run import fit

    if isinstance(site, Site) and site.document:
        raise InputError("site: fit fills in a site file, so give it a file and not a mapping")
    path = site.path if isinstance(site, Site) else checked("site", site, Path)
    since, before = (cast(str | None, as_flag("time", time)) for time in (start, until))
    with tables() as saved:
        source, new_site = str(saved.path("telemetry", telemetry)), saved.optional("out", out)
        loads = {
            name: saved.path(f"meter {i}", own)
            for i, (name, own) in enumerate((meter or {}).items(), 1)
        }
        made = fit(path, source, hints_of(keywords), since, before, new_site, loads)
        return Fit(fields_of(made.summary(), saved.plain))


def savings(
    site: Site | File,
    *,
    month: str | None = None,
    report: File | None = None,
    csv: File | None = None,
) -> Result:
    """State what a month has saved, from the daemon's journal.

    Args:
        site: From `load_site`, or the path that it takes.
        month: Such as `"2026-03"`. By default it is that of the journal's last reading.
        report: Write the statement here, as an HTML page.
        csv: Write its figures here.

    Returns:
        The month as it was run. Its `saving` lies between `saving_low` and `saving_high`.
    """
    from mpcd.studies.savings.statement import statement, write_statement

    outputs = _outputs(report=report, csv=csv)
    made = statement(_studied(site, Study(), outputs, ()), month and checked("month", month, str))
    write_statement(made, outputs.report, outputs.csv)
    return Result(fields_of(made.summary(), str), made.result)


def _outputs(**given: object) -> Outputs:
    return checked("", given, Outputs)


def _studied(site: Site | File, options: Study, outputs: Outputs, rules: Sequence[Rule]) -> Site:
    given = site if isinstance(site, Site) else checked("site", site, Path)
    return replace(studied_site(given, options, outputs.files), own_rules=tuple(rules))


def _run(work: Callable[[], T]) -> T:
    """In a thread of its own where an event loop is running, as in a notebook."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(work).result()
    return work()
