"""The papers' methods beside the default one: python benchmarks/methods.py DATA [CASE ...]"""

from cases import planned
from measure import chosen_cases, print_table
from mpcd_models.planners import METHODS

SECONDS = {"zone": 10, "anytown-3": 20, "vanzyl": 20, "net3": 20, "richmond": 20, "ctown": 40}

if __name__ == "__main__":
    data, cases = chosen_cases(__doc__, SECONDS)
    methods = [method for method in METHODS if method != "level"]
    rows = (
        (
            case,
            f"{SECONDS[case]} s",
            *(
                planned(data, case, f"--method={m}", f"--time-limit={SECONDS[case]}")
                for m in methods
            ),
        )
        for case in cases
    )
    print_table(("Case", "Time limit", *(f"`{method}`" for method in methods)), rows)
