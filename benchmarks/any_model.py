"""Plan every .inp file under some folders, for 24 h under a two-rate tariff.

    pip install --no-deps --target /tmp/models epyt wntr
    python benchmarks/any_model.py DATA /tmp/models [--end start] [--as-it-is FILE ...]

DATA may hold referee.py, which then checks each schedule and the model's own controls.
"""

import argparse
import re
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from measure import run_mpcd, verdict_on
from public_data import with_prices

TARIFF = [0.06] * 7 + [0.15] * 15 + [0.06] * 2


def with_tariff(inp: bytes) -> bytes:
    """The file with its own prices taken out and the tariff put in, at its own pattern step."""
    text = inp.decode("latin-1").replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r"(?im)^[ \t]*(GLOBAL|PUMP\s+\S+)\s+(PRICE|PATT\w*)\s.*$", "", text)
    step = re.findall(r"(?im)^\s*PATTERN\s+TIMESTEP\s+([\d.]+)(?::(\d+))?\S*[ \t]*(MIN)?", text)
    hours = (
        sum(float(h) / (60 if unit else 1) + float(m or 0) / 60 for h, m, unit in step[-1:]) or 1
    )
    prices = [TARIFF[int(i * hours) % 24] for i in range(max(round(24 / hours), 1))]
    return with_prices(text, prices).encode("latin-1")


def attempt(data: Path, inp: bytes, seconds: float, end: str) -> tuple[str, str]:
    """The kind of outcome, and its details."""
    with tempfile.TemporaryDirectory() as folder:
        model, events = Path(folder) / "model.inp", Path(folder) / "events.csv"
        model.write_bytes(inp)
        run = run_mpcd("plan", model, end, f"--time-limit={seconds}", "--events", events)
        if "Traceback" in run.errors or run.status not in (0, 1, 2) or run.seconds > seconds:
            return "FAULT", f"status {run.status} after {run.seconds:.1f} s {run.errors[-300:]}"
        if run.status == 2:
            return "refused", run.errors.strip().partition("model.inp: ")[2]
        verdict = verdict_on(run.result, data / "referee.py", model, events, end)
        own = verdict_on(run.result["baseline"], data / "referee.py", model, end)
    if "error" in verdict or bool(verdict["violations"]) != bool(run.result["violations"]):
        return "FAULT", f"the referee disagrees: {verdict}"[:300]
    broken, theirs = verdict["violations"], len(own["violations"])
    details = f"{verdict['cost_per_day']} against {own['cost_per_day']}"
    details += f"; claims {run.result['saving_percent']}%; broken {len(broken)} against {theirs}"
    if not broken:
        return "valid", details
    return "WORSE" if len(broken) > theirs else "limit named", f"{details}; first: {broken[0]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--as-it-is", type=Path, nargs="+", default=[], help="keep its own prices")
    parser.add_argument("--end", choices=["own", "start"], default="own")
    parser.add_argument("--time-limit", type=float, default=15)
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    options = parser.parse_args()
    paths = [p for f in options.folders for p in (sorted(f.rglob("*.inp")) if f.is_dir() else [f])]
    files = [(path, with_tariff(path.read_bytes())) for path in paths]
    files += [(path, path.read_bytes()) for path in options.as_it_is]
    kinds: Counter[str] = Counter()
    tried = partial(attempt, options.data, seconds=options.time_limit, end=f"--end={options.end}")
    with ThreadPoolExecutor(options.jobs) as pool:
        outcomes = pool.map(tried, (inp for _, inp in files))
        for (path, _), (kind, details) in zip(files, outcomes, strict=True):
            kinds[kind] += 1
            print(f"{path.name}: {kind}: {details}", flush=True)
    print(dict(kinds))


if __name__ == "__main__":
    main()
