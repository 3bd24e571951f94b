"""A study's options, checked and applied over the site file's own settings."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from mpcd.control.override_book import told
from mpcd.site.load import load_site
from mpcd.site.site import Site
from mpcd.studies.options import Study
from mpcd_adapters.files import check_apart, check_writable
from mpcd_adapters.units import Kind, quantity
from mpcd_models.errors import InputError
from mpcd_models.planners import known_method


def studied_site(
    given: Path | Site,
    options: Study,
    outputs: Sequence[Path | None] = (),
    varied: Mapping[tuple[str, ...], object] | None = None,
) -> Site:
    """The site as a study sees it, with the options and the journal's overrides applied.

    Args:
        given: A site file, an EPANET model or a site that is loaded already.
        options: Those that are set replace the site's own settings.
        outputs: Files that must be writable and replace no input. This is checked before any work.
        varied: A sweep's values, by the path of each key in the site file.
    """
    check_writable(*outputs)
    path, earlier = (given, {}) if isinstance(given, Path) else (given.path, given.changes)
    if options.tariff and path.suffix.lower() != ".inp":
        raise InputError("--tariff is for an .inp file; a site file has [tariffs] of its own")
    changes = {**dict(_site_flags(options)), **(varied or {})}
    if isinstance(given, Site) and not changes:
        site = given
    elif isinstance(given, Site) and given.document:
        site = load_site(given.document, earlier | changes)
    else:
        site = load_site(path, earlier | changes)
    records = Path(options.telemetry) if options.telemetry else None
    check_apart(outputs, [*site.files, options.demand, options.plant, records])
    return told(site).with_control(**_control_flags(options))


def _control_flags(options: Study) -> dict[str, object]:
    """The options that change [control]. They may go beyond the limits that the daemon has."""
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


def _tariff(text: str) -> dict[str, object]:
    """A section of [tariffs] from --tariff: a sheet's path, or like 0.2,23:00-07:00=0.08."""
    if Path(text).is_file() or Path(text).suffix[1:].isalpha():
        return {"file": str(Path(text).absolute())}
    price, *periods = (part.strip().rpartition("=") for part in text.split(","))
    if price[1] or not all(hours for hours, _, _ in periods):
        raise InputError(f'--tariff: cannot read "{text}"; write it like 0.2,23:00-07:00=0.08')
    rows = [{"hours": hours, "price": price} for hours, _, price in periods]
    return {"price": price[2], "periods": rows}


def _site_flags(options: Study) -> Iterator[tuple[tuple[str, ...], object]]:
    """The options that change the site file, each as the path of a key and its value."""
    if options.tariff:
        yield ("tariffs", "--tariff"), _tariff(options.tariff)
        yield ("network", "tariff"), "--tariff"
    if options.continue_unbalanced:
        yield ("network", "continue_unbalanced"), True
    if options.units:
        yield ("site", "units"), options.units
    general = []
    for item in options.min_pressure or ():
        node, _, amount = item.rpartition("=")
        try:
            metres = quantity(amount if amount[-1:].isalpha() else f"{amount} m", Kind.LENGTH)[0]
        except InputError:
            mend = "write 14, or NODE=14"
            raise InputError(f'--min-pressure: cannot read "{item}"; {mend}') from None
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
