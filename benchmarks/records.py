"""Replays of real SCADA records: python benchmarks/records.py DATA [CASE ...]"""

from pathlib import Path

from measure import chosen_cases, hours_of_supply, print_table, run_mpcd, starts

CASES = {
    "booster": ("reservoir.toml", "reservoir-scada.csv"),
    "drive": ("drive-station.toml", "drive-station.csv", "--start=2022-04-04T00:00", "--hours=336"),
}
"""The site file and the records in DATA/measured, and any flags."""
HEADINGS = (
    "Records",
    "Hours",
    "Saving",
    "Starts, and recorded",
    "Least hours of supply, and recorded",
    "Their 1st percentile",
    "Hand-backs",
    "Limits broken",
    "Time",
)


def row(data: Path, case: str) -> tuple[object, ...]:
    site, records, *flags = CASES[case]
    folder = data / "measured"
    run = run_mpcd("replay", folder / site, "--telemetry", folder / records, *flags)
    if not (result := run.result):
        return case, run.errors.splitlines()[-1]
    both = result, result["recorded"]
    return (
        case,
        f"{result['hours']:,.0f}",
        result["saving_withheld"] or f"{result['saving_percent']:.1f}%",
        starts(*both),
        hours_of_supply(*both),
        hours_of_supply(*both, figure="first_percentile"),
        result["hand_backs"],
        len(result["violations"]),
        f"{run.seconds:.0f} s",
    )


if __name__ == "__main__":
    data, cases = chosen_cases(__doc__, CASES)
    print_table(HEADINGS, (row(data, case) for case in cases))
