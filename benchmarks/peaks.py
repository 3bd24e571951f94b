"""Closed loops under peak charges: python benchmarks/peaks.py DATA [CASE ...]"""

import loop

if __name__ == "__main__":
    loop.main(__doc__, ("works", "vanzyl-peaks", "ctown-peaks"))
