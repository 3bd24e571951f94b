"""The commands that prepare a site for the daemon or its PLC."""

import json
import logging
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from mpcd.cli.flags import TABLE, Json, SitePath, with_flags
from mpcd.cli.logs import start_logging
from mpcd.library.keywords import hints_of
from mpcd.site.load import load_site, load_unmapped
from mpcd_models.errors import InputError


@with_flags(TABLE)
def init(
    model: Annotated[
        Path | None, Argument(metavar="[NETWORK.inp]", help="An EPANET model.")
    ] = None,
    out: Annotated[Path, Option(metavar="SITE", help="The file to write.")] = Path("site.toml"),
    telemetry: Annotated[
        Path | None, Option(metavar="FILE", help="An export of SCADA's records, to draft it from.")
    ] = None,
    **keywords: Any,
) -> None:
    """Write a commented site file to start from."""
    from mpcd.site.starter import write_starter

    if model and telemetry:
        raise InputError("give a model or --telemetry, not both")
    if telemetry:
        from mpcd.studies.fit.first_draft import write_draft

        blanks = write_draft(telemetry, hints_of(keywords), out)
        print(
            f"Wrote {out}. Check its guesses, and fill in the {blanks} lines with a question mark."
        )
        print(f"Then run `mpcd fit {out} --telemetry {telemetry} --out fitted.toml`.")
        return
    write_starter(model, out)
    print(f"Wrote {out}. Put in your own figures, then try `mpcd plan {out}`.")


def check(path: SitePath, as_json: Json = False) -> None:
    """Validate the site file, its connections and every tag, writing nothing."""
    from mpcd.service.check import check

    start_logging(logging.ERROR)
    findings = check(load_site(path))
    ok = all(finding.ok for finding in findings)
    if as_json:
        print(json.dumps({"ok": ok, "checks": [asdict(finding) for finding in findings]}))
    else:
        for finding in findings:
            print("ok    " if finding.ok else "FAILED", f"{finding.subject}: {finding.detail}")
    raise typer.Exit(0 if ok else 1)


def certificate(path: SitePath) -> None:
    """Make the OPC UA client certificate, and fetch the server's to pin."""
    from mpcd.service.certificate import set_up_certificates

    start_logging(logging.ERROR)
    setup = set_up_certificates(load_unmapped(path))
    print(*setup.done, "\nNext:", sep="\n")
    for number, step in enumerate(setup.steps, start=1):
        print(f"{number}. {step}")
    raise typer.Exit(0 if setup.fetched else 1)


def export_plc(
    path: SitePath,
    out: Annotated[Path, Option(metavar="FILE", help="The file to write.")],
    as_json: Json = False,
) -> None:
    """Write a planner for a one-tank site's PLC, in Structured Text."""
    from mpcd.control.plc.program import program
    from mpcd_adapters.files import check_apart, check_writable, write_text

    check_writable(out)
    site = load_site(path)
    check_apart([out], site.files)
    made = program(site, datetime.now(UTC))
    write_text(out, made.text)
    notes = [f"{key}: {note}" for key, note in site.file_notes]
    if as_json:
        facts = {key: value for key, value in asdict(made).items() if key != "text"}
        print(json.dumps({"written": str(out), **facts, "notes": notes}, indent=2))
        return
    print(f"Wrote {out}: function block MpcdStation, {made.states} states, {made.steps} steps.")
    print("Pumps:", ", ".join(f"{i} = {pump}" for i, pump in enumerate(made.pumps, start=1)))
    print(f"Level is in {made.level_unit}. Plans keep {made.margin_m3:.0f} m3 from each limit.")
    if made.holidays_until:
        print(f"It knows the holidays until the end of {made.holidays_until}.")
    print(*notes, "It has not run on a real PLC: test it before it commands a pump.", sep="\n")
