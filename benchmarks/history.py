"""Four weeks of C-Town's SCADA records, replayed: python benchmarks/history.py DATA [HOURS]"""

import subprocess
import sys
import tempfile
from pathlib import Path

from measure import run_mpcd

TANKS, PUMPS = [f"T{n}" for n in range(1, 8)], [f"PU{n}" for n in range(1, 12)]


def column_map() -> str:
    lines = [f'tanks.{tank} = {{ column = "L_{tank}", unit = "m" }}' for tank in TANKS]
    lines += [f'flows.{pump} = {{ column = "F_{pump}", unit = "L/s" }}' for pump in PUMPS]
    lines += [f'pumps.{pump} = "S_{pump}"' for pump in PUMPS]
    return "\n".join(["", "[telemetry]", *lines, 'valves.V2 = "S_V2"'])


def main(data: Path, hours: str = "672") -> int:
    with tempfile.TemporaryDirectory() as folder:
        site = Path(folder) / "ctown.toml"
        init = "-m", "mpcd", "init", data / "networks/ctown.inp", "--out", site
        subprocess.run([sys.executable, *map(str, init)], check=True, capture_output=True)
        site.write_text(site.read_text() + column_map())
        records = data / "telemetry/ctown-scada-2014.csv"
        run = run_mpcd("replay", site, "--telemetry", records, "--hours", hours)
    if not (result := run.result):
        sys.exit(run.errors)
    print(f"From {result['start']}, in {run.seconds / 60:.0f} min; {result['replans']} replans")
    print(f"{result['hand_backs']} hand-backs")
    others = [(k, result[k]) for k in ("recorded", "baseline", "perfect_foresight") if k in result]
    for who, one in [("mpcd", result), *others]:
        print(
            f"{who}: cost {one['cost']} {one['refill_cost']:+}, {one['kwh']} kWh,"
            f" peak {one['peak_kw']} kW, {sum(one['starts'].values())} starts,"
            f" lowest reserve {one['lowest_reserve_percent']}%,"
            f" mpcd saves {one['saving_percent']}%; broken: {one['violations']}"
        )
    print(result["model_error"])
    return run.status


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve(), *sys.argv[2:]))
