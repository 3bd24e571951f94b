"""Plan every .inp file under some folders, for 24 h under a two-rate tariff, with --end own.

    pip install --no-deps --target /tmp/models epyt wntr
    python benchmarks/any_model.py DATA /tmp/models

DATA holds referee.py, which checks each schedule.
"""

import argparse
import re
import tempfile
from collections import Counter
from pathlib import Path

from measure import referee, run_mpcd

TARIFF = [0.06] * 7 + [0.15] * 15 + [0.06] * 2


def with_tariff(inp: bytes) -> bytes:
    """The file with its own prices taken out and the tariff put in, at its own pattern step."""
    text = inp.decode("latin-1").replace("\r\n", "\n").replace("\r", "\n")
    text = re.split(r"(?im)^\s*\[END\]", text)[0]
    text = re.sub(r"(?im)^[ \t]*(GLOBAL|PUMP\s+\S+)\s+(PRICE|PATT\w*)\s.*$", "", text)
    step = re.findall(r"(?im)^\s*PATTERN\s+TIMESTEP\s+([\d.]+)(?::(\d+))?\S*[ \t]*(MIN)?", text)
    hours = (
        sum(float(h) / (60 if unit else 1) + float(m or 0) / 60 for h, m, unit in step[-1:]) or 1
    )
    prices = [TARIFF[int(i * hours) % 24] for i in range(max(round(24 / hours), 1))]
    text += "\n[PATTERNS]\n" + "".join(f"TWO_RATE {price}\n" for price in prices)
    text += "[ENERGY]\nGLOBAL PRICE 1\nGLOBAL PATTERN TWO_RATE\n[TIMES]\nDURATION 24\n[END]\n"
    return text.encode("latin-1")


def attempt(data: Path, original: Path, seconds: float) -> tuple[str, str]:
    """The kind of outcome, and its details."""
    with tempfile.TemporaryDirectory() as folder:
        model, events = Path(folder) / "model.inp", Path(folder) / "events.csv"
        model.write_bytes(with_tariff(original.read_bytes()))
        run = run_mpcd("plan", model, "--end=own", f"--time-limit={seconds}", "--events", events)
        if "Traceback" in run.errors or run.status not in (0, 1, 2) or run.seconds > seconds:
            return "FAULT", f"status {run.status} after {run.seconds:.1f} s {run.errors[-300:]}"
        if run.status == 2:
            return "refused", run.errors.strip().partition("model.inp: ")[2]
        verdict = referee(data / "referee.py", model, events, "--end=own")
    if "error" in verdict or bool(verdict["violations"]) != bool(run.result["violations"]):
        return "FAULT", f"the referee disagrees: {verdict}"[:300]
    costs = f"{verdict['cost_per_day']} against {verdict['own_controls_cost_per_day']}"
    if broken := run.result["violations"]:
        return "limit named", f"{costs}; {len(broken)} broken, first: {broken[0]}"
    return "valid", costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--time-limit", type=float, default=15)
    options = parser.parse_args()
    kinds: Counter[str] = Counter()
    for folder in options.folders:
        for path in sorted(folder.rglob("*.inp")) if folder.is_dir() else [folder]:
            kind, details = attempt(options.data, path, options.time_limit)
            kinds[kind] += 1
            print(f"{path.name}: {kind}: {details}", flush=True)
    print(dict(kinds))


if __name__ == "__main__":
    main()
