"""The flags of a study, checked and laid over the site file."""

import math
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path

from mpcd.site.load import load_site
from mpcd.site.period import flag_time
from mpcd.site.site import Site
from mpcd.studies.options import Study
from mpcd_adapters.files import check_apart, check_writable
from mpcd_adapters.units import Kind, quantity
from mpcd_models.errors import InputError
from mpcd_models.planners import known_method
from mpcd_models.profile import HOUR_S


def studied_site(options: Study, varied: Mapping[tuple[str, ...], object] | None = None) -> Site:
    """The site file with the flags laid over it."""
    outputs = options.events, options.report, options.export_inp, options.csv
    check_writable(*outputs)
    site = load_site(options.site, {**dict(_hydraulic_flags(options)), **(varied or {})})
    records = Path(options.telemetry) if options.telemetry else None
    check_apart(outputs, [*site.files, options.demand, records])
    return site.with_control(**_control_flags(options))


def _control_flags(options: Study) -> dict[str, object]:
    """As changes to [control]. They may go beyond what suits the daemon."""
    if options.time_limit is not None and not 0 < options.time_limit < math.inf:
        raise InputError("--time-limit: must be a number of seconds above 0")
    if options.grid is not None and not 1 <= options.grid <= 1440:
        raise InputError("--grid: must be from 1 to 1440 minutes")
    for flag, count, least in (
        ("--max-starts", options.max_starts, 0),
        ("--seed", options.seed, 0),
        ("--iterations", options.iterations, 1),
    ):
        if count is not None and count < least:
            raise InputError(f"{flag}: must be {least} or more")
    changes = {
        "method": None if options.method is None else known_method(options.method),
        "time_limit": options.time_limit,
        "seed": options.seed,
        "iterations": options.iterations,
        "grid": options.grid and options.grid * 60,
        "max_starts": options.max_starts,
        "never_full": options.never_full or None,
    }
    return {key: value for key, value in changes.items() if value is not None}


def _hydraulic_flags(options: Study) -> Iterator[tuple[tuple[str, ...], object]]:
    """As changes to the site file."""
    general = []
    for item in options.min_pressure or ():
        node, _, amount = item.rpartition("=")
        try:
            metres = quantity(amount if amount[-1:].isalpha() else f"{amount} m", Kind.LENGTH)[0]
        except InputError:
            raise InputError(
                f'--min-pressure: cannot read "{item}"; write 14, or NODE=14'
            ) from None
        if node:
            yield ("network", "min_pressure_at", node), f"{metres} m"
        else:
            general.append(metres)
    if general:
        yield ("network", "min_pressure"), f"{max(general)} m"
    for pump in options.variable_speed or ():
        yield ("pumps", pump, "variable_speed"), True
    for item in options.dose or ():
        node, _, amount = item.rpartition("=")
        for keys in [("dose_at", node)] if node else [("source_dose",), ("pump_dose",)]:
            yield ("quality", *keys), amount
    if options.min_chlorine is not None:
        yield ("quality", "min_chlorine"), options.min_chlorine
    if options.bulk_decay is not None:
        yield ("quality", "bulk_decay_per_day"), options.bulk_decay


def check_mismatch(demand: float, pumps: float) -> None:
    for flag, factor in (("--plant-demand", demand), ("--plant-pumps", pumps)):
        if not 0.1 <= factor <= 10:
            raise InputError(f"{flag}: is a factor from 0.1 to 10, such as 1.1")


def start_time(text: str | None, site: Site, default: datetime) -> datetime:
    start = flag_time("--start", text, site.calendar.zone) if text else default
    return start.replace(second=0, microsecond=0)


def duration_s(hours: int | None, default_s: int, most_hours: int) -> int:
    if hours is not None and not 1 <= hours <= most_hours:
        raise InputError(f"--hours: must be from 1 to {most_hours}")
    return hours * HOUR_S if hours else min(default_s, most_hours * HOUR_S)
