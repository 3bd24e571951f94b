"""Fit C-Town's pumps on the early months through the installed command; score on the later ones.

    python benchmarks/fit.py DATA

DATA holds networks/ctown.inp and telemetry/ctown-scada-2014.csv.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import pandas as pd

from measure import run_mpcd

# Each station's pumps, the junctions on its two sides, and how far the second lies above the first.
STATIONS = {
    "S1": (["PU1", "PU2", "PU3"], "J280", "J269", 0),
    "S2": (["PU4", "PU5"], "J300", "J256", 0),
    "S3": (["PU6", "PU7"], "J289", "J415", 25),
    "S4": (["PU8", "PU9"], "J302", "J306", 0),
    "S5": (["PU10", "PU11"], "J307", "J317", 0),
}
COMMON_SHARE, TARGET_PERCENT = 0.01, 5


def site_text(model: Path | None) -> str:
    lines = ["version = 1", 'site = { name = "C-Town", timezone = "UTC" }']
    if model:
        lines += [
            f"network.file = {json.dumps(str(model.resolve()))}",
            'telemetry.valves.V2 = "S_V2"',
        ]
        lines += [
            f'telemetry.tanks.T{k} = {{ column = "L_T{k}", unit = "m" }}' for k in range(1, 8)
        ]
    else:
        lines += ["tariffs.flat.price = 0.1"]
    for name, (pumps, suction, delivery, rise_m) in STATIONS.items():
        for pump in pumps:
            lines += [f'telemetry.pumps.{pump} = "S_{pump}"']
            lines += [f'telemetry.flows.{pump} = {{ column = "F_{pump}", unit = "L/s" }}']
        at, raised = (pumps[0], "offset = 0") if model else (name, f"offset = {rise_m}")
        lines += [
            f'telemetry.suction.{at} = {{ column = "P_{suction}", unit = "m" }}',
            f'telemetry.delivery.{at} = {{ column = "P_{delivery}", unit = "m", {raised} }}',
        ]
        if not model:  # the tanks are made up; they play no part in a fit
            lines += [
                f'tanks.{name} = {{ min_volume = "100 m3", max_volume = "2000 m3" }}',
                f'stations.{name} = {{ to = "{name}", efficiency = 0.7, pumps = {pumps} }}',
            ]
    return "\n".join(lines) + "\n"


def later_flows(records: Path, split: str) -> dict[tuple[str, ...], "pd.Series[float]"]:
    """In m3/h, for each state in common use. Read without mpcd, and with no row left out."""
    table = pd.read_csv(records)
    table = table[pd.to_datetime(table["DATETIME"], format="%d/%m/%y %H") >= pd.Timestamp(split)]
    flows = {}
    for pumps, *_ in STATIONS.values():
        for statuses, rows in table.groupby([f"S_{pump}" for pump in pumps]):
            running = tuple(pump for pump, on in zip(pumps, statuses, strict=True) if on)
            if running and len(rows) >= COMMON_SHARE * len(table):
                flows[running] = rows[[f"F_{pump}" for pump in pumps]].sum(axis=1) * 3.6
    return flows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="2014-04-01", help="the first day that is not fitted on")
    options = parser.parse_args()
    records = options.data / "telemetry/ctown-scada-2014.csv"
    later, failed = later_flows(records, options.split), False
    for model in (options.data / "networks/ctown.inp", None):
        with tempfile.TemporaryDirectory() as folder:
            site, out = Path(folder, "site.toml"), Path(folder, "fitted.toml")
            site.write_text(site_text(model))
            flags: list[str | Path] = ["--date-order", "dmy", "--until", options.split]
            flags += [] if model else ["--out", out]
            run = run_mpcd("fit", site, "--telemetry", records, *flags)
            if run.status:
                sys.exit(run.errors or json.dumps(run.result, indent=2))
            print(f"\n{'With the' if model else 'With no'} model: {run.seconds:.1f} s")
            if not model:
                status = run_mpcd("plan", out).status
                print(f"`mpcd plan` on the fitted file: exit status {status}")
                failed |= status != 0
        states = {tuple(s["pumps"]): s for each in run.result["stations"] for s in each["states"]}
        print("| State | Fitted, m3/h | Hours | Error of mean | Hourly error | Hours within 5% |")
        print("| --- " * 6 + "|")
        for pumps, flows in later.items():
            fitted = states[pumps]["flow_m3h"]["value"]
            percent, hourly = 100 * (fitted / flows.mean() - 1), 100 * (fitted / flows - 1).abs()
            failed |= abs(percent) > TARGET_PERCENT
            print(
                f"| {' + '.join(pumps)} | {fitted:.1f} | {len(flows)} | {percent:+.2f}%"
                f" | {hourly.mean():.1f}% | {(hourly <= TARGET_PERCENT).mean():.0%} |"
            )
        for found in (found for each in run.result["stations"] for found in each["compared"]):
            print(f"{found['pumps'][0]}: {found['percent']:+.1f}% against {found['against']}")
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
