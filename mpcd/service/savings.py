"""The month's saving so far, for the status page and Grafana."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import closing
from datetime import timedelta
from pathlib import Path
from typing import Any

import mpcd
from mpcd.child import Child, ChildError
from mpcd.control.clock import Clock
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record, Recorder
from mpcd_models.profile import DAY_S, HOUR_S

log = logging.getLogger(__name__)

FIRST_AFTER_S, PATIENCE_S = 2 * HOUR_S, 3 * HOUR_S
_KEPT = "month", "hours", "saving", "saving_percent", "saving_kwh", "saving_low", "saving_high"


def watch_savings(site: Site, clock: Clock, journal: Journal, observer: Recorder) -> None:
    async def work_out() -> None:
        if records := await month_so_far(site, clock):
            journal.add(records)
            observer(records)

    for kind in ("savings", "month_supply"):
        observer(journal.latest(kind, clock.now() - timedelta(days=2)))
    clock.every(DAY_S, clock.now() + timedelta(seconds=FIRST_AFTER_S), work_out)


async def month_so_far(site: Site, clock: Clock) -> Sequence[Record]:
    """Work the saving out in a process of the lowest priority, since that may replay a month."""
    try:
        with closing(Child(niceness=19)) as child:
            found = await asyncio.to_thread(child.call, _statement, site.path, timeout_s=PATIENCE_S)
    except (ChildError, OSError) as error:
        log.warning("no saving for the month so far: %s", error)
        return []
    fields = {key: found[key] for key in (*_KEPT, "share_in_control")}
    fields["missed"] = (found["missed"] or {}).get("saving", 0.0)
    records = [Record(clock.now(), "savings", "", fields)]
    for name in (name for name, tank in found["tanks"].items() if tank["supply_hours"]):
        hours = {
            f"{prefix}{key}_hours": operation["tanks"][name]["supply_hours"][key]
            for prefix, operation in (("", found), ("baseline_", found["baseline"]))
            for key in ("lowest", "typical")
        }
        records.append(Record(clock.now(), "month_supply", name, hours))
    return records


def _statement(path: Path) -> dict[str, Any]:
    logging.disable()  # the alarms of a simulated plant do not belong in the daemon's log
    return dict(mpcd.savings(path))
