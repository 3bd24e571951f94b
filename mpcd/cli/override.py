"""The commands by which operators tell the daemon what they know, and get a login for its page."""

import getpass
import json
import os
import sys
from contextlib import closing
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from mpcd.cli.flags import Json, SitePath, repeated, with_flags
from mpcd.site.load import load_site
from mpcd_models.errors import InputError

if TYPE_CHECKING:
    from mpcd.site.overrides import Override
    from mpcd.site.site import Site


@with_flags(
    repeated(
        pump_out=("NAME", "This pump or valve is out of service."),
        hold_on=("NAME", "This pump is to run, or this valve is to stay open."),
        min_level=("[TANK=]LEVEL", 'The least level, like "70%" or "4 m".'),
        max_level=("[TANK=]LEVEL", "The greatest level."),
        level_by=("[TANK=]LEVEL", "The level to reach by the override's end."),
        extra_demand=("[TANK=]AMOUNT", 'A flow or a volume, like "50 L/s" or "300 m3".'),
        cell_out=("[TANK=]SHARE", 'This share of its area is out of service, like "50%".'),
        max_power=("[STATION=]POWER", 'A cap on power, like "60 kW".'),
        max_flow=("[SOURCE=]FLOW", 'A cap on a source, like "100 m3/h".'),
    )
)
def override(
    path: SitePath,
    begins: Annotated[str | None, Option("--from", metavar="LOCAL_TIME", help="Else now.")] = None,
    until: Annotated[str | None, Option(metavar="LOCAL_TIME", help="When it ends.")] = None,
    lasting: Annotated[str | None, Option("--for", metavar="TIME", help='Like "3 h".')] = None,
    reason: Annotated[str, Option(metavar="TEXT", help="Why, for the next shift.")] = "",
    preview: Annotated[bool, Option("--preview", help="Show its effect, and stop.")] = False,
    yes: Annotated[bool, Option("--yes", help="Make it at once, with no preview.")] = False,
    listing: Annotated[bool, Option("--list", help="Those in force or to come.")] = False,
    cancel: Annotated[str | None, Option(metavar="ID", help="Withdraw one.")] = None,
    as_json: Json = False,
    **what: list[str] | None,
) -> None:
    """Tell the daemon of an outage, a level to keep, extra demand or a cap."""
    from mpcd.control.override_book import told
    from mpcd.service import overriding
    from mpcd.site.proposals import from_flags, period

    if [any(what.values()), listing, cancel is not None].count(True) != 1:
        raise InputError("give either an override such as --pump-out, or --list, or --cancel")
    site, now, result = load_site(path), datetime.now(UTC), dict[str, Any]()
    if listing:
        shown = overriding.standing(site := told(site), now)
        lead = "" if shown else "No override is in force or to come."
    elif cancel is not None:
        with overriding.journal_for_writing(site) as journal:
            site = told(site, journal)
            journal.add([overriding.withdrawal(site, cancel, _author(), now)])
        shown, lead = [own for own in site.overrides if own.id == cancel], "Withdrawn:"
    else:
        ends = period(site, now, {"from": begins, "until": until, "for": lasting}, "--")
        shown = list(from_flags(site, what, *ends, reason, _author()))
        result = _propose(site, shown, preview, yes, as_json)
        lead = "Not made:" if preview else "Made. The daemon follows it from its next reading:"
    rows = [overriding.as_json(site, own, now) for own in shown]
    if as_json:
        print(json.dumps({"overrides": rows} | result))
    else:
        print(*filter(None, [lead, *map(_line, rows)]), sep="\n")


def _propose(
    site: "Site", proposed: "list[Override]", preview: bool, yes: bool, as_json: bool
) -> dict[str, Any]:
    """Shows the overrides' effect, asks for confirmation on a terminal, and then records them."""
    from mpcd.control.override_book import told
    from mpcd.control.preview import from_now
    from mpcd.service.overriding import journal_for_writing, making
    from mpcd_adapters.journal import Journal

    now, kept = datetime.now(UTC), site.journal_path if site.journal_path.exists() else None
    with closing(Journal(kept)) if preview else journal_for_writing(site) as journal:
        site = told(site, journal)
        for own in () if preview else proposed:
            making(site, own, now)  # so that a refusal comes before the wait
        effect = None if yes and not preview else from_now(site, journal, now, proposed)
        if effect and not as_json:
            broken = (f"Limit broken: {line}" for line in effect.get("broken", ()))
            print(*filter(None, [effect.get("note"), effect["answer"], *broken]), sep="\n")
        if not preview:
            if effect and sys.stdin.isatty() and not as_json:
                typer.confirm("Make this override?", abort=True)
            journal.add([making(site, own, datetime.now(UTC)) for own in proposed])
    return {"effect": effect}


def _author() -> str:
    return os.environ.get("SUDO_USER") or getpass.getuser()


def _line(row: dict[str, Any]) -> str:
    begins, until = (f"{datetime.fromisoformat(row[k]):%a %d %b %H:%M}" for k in ("from", "until"))
    who = row["author"] or "the site file"
    return (
        f"{row['id']}  {row['text']}, {begins} to {until} ({who}: {row['reason'] or 'no reason'})"
    )


def password(name: Annotated[str, Argument(help="The user's name.")]) -> None:
    """Make the line of the site file that lets a user log in to the status page."""
    from mpcd.service.status.logins import user_line

    if sys.stdin.isatty():
        secret = typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    else:
        secret = sys.stdin.readline().rstrip("\r\n")
    print(f"[status.users]\n{user_line(name, secret)}")
