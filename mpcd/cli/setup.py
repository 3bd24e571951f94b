"""`mpcd export-plc`: the forecast and flow allocation as a function block for the site's PLC."""

import json
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

from mpcd.control.plc.program import program
from mpcd.site.load import load_site
from mpcd_adapters.files import check_apart, check_writable, write_text


def export_plc(path: Path, out: Path, as_json: bool) -> None:
    check_writable(out)
    site = load_site(path)
    check_apart([out], site.files)
    made = program(site, datetime.now(UTC))
    write_text(out, made.text)
    notes = [f"{key}: {note}" for key, note in site.sheet_notes]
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
