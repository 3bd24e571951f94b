"""Offline plans beside the best published costs: python benchmarks/published.py DATA [CASE ...]

AnyTown's are the optima of epanet-bb. The others are from Bonvin, Demassey and Lodi (2021).
"""

from cases import planned
from measure import chosen_cases, print_table

PUBLISHED = {
    "anytown": (10, (390_025, 360_683, 357_554)),
    "fsd": (5, (155.1, 159.1, 172.4, 181.7, 147.8)),
    "poormond": (20, (109.0, 113.0, 125.2, 136.3, 94.2)),
}
"""By network: mpcd's time limit in seconds, and the published cost of each of its cases."""
CASES = {
    f"{name}-{n}": (seconds, cost)
    for name, (seconds, costs) in PUBLISHED.items()
    for n, cost in enumerate(costs, 1)
}

if __name__ == "__main__":
    data, cases = chosen_cases(__doc__, CASES)
    rows = (
        (case, f"{seconds} s", f"{cost:,}", planned(data, case, f"--time-limit={seconds}"))
        for case in cases
        for seconds, cost in [CASES[case]]
    )
    print_table(("Case", "Time limit", "Best published", "mpcd"), rows)
