"""Whether a plan is less safe than local control, and what would relax the limits it breaks."""

from collections.abc import Iterator
from itertools import compress

from mpcd_models.evaluate import Outcome
from mpcd_models.problem import Problem
from mpcd_models.rules.priorities import Priority, Violation

DEEPER = 0.01
"""Where both operations let a tank run low, one is less safe if lower by this share of the band."""

RELAXED_BY = {
    "pressure": "a lower --min-pressure",
    "tank_high": "a higher maximum, or leaving out --never-full",
    "tank_reserve": "a lower min in the tank's limits",
    "tank_ceiling": "a higher max in the tank's limits",
    "turnover": "a lower min_turnover",
    "starts": "a higher --max-starts",
    "grid": "a finer --grid",
    "min_run": "a shorter min_run",
    "min_rest": "a shorter min_rest",
    "power": "a higher max_power",
    "source_flow": "a higher max_flow",
    "source_least": "a lower min_flow",
    "source_change": "a higher max_change",
    "source_daily": "a higher max_daily",
    "licence_month": "a higher max_monthly",
    "licence_year": "a higher max_yearly",
}
EXCUSED = {
    "tank_end": "ending the tanks at their targets",
    "tank_low": "keeping every tank above its minimum",
    "dead_head": "keeping every pump from running without flow",
}
"""The limits that `--end own` relaxes to what local control achieves."""


def less_safe(problem: Problem, ours: Outcome, theirs: Outcome) -> Violation | None:
    """The gravest limit on supply or on the plant that only `ours` breaks, or breaks by more."""
    shared = {(violation.kind, violation.subject) for violation in theirs.violations}
    lower_m3 = theirs.trajectory.volume_m3.min(axis=0) - ours.trajectory.volume_m3.min(axis=0)
    lower_m3 += ours.trajectory.unserved_m3 - theirs.trajectory.unserved_m3
    deeper = compress(problem.plant.tank_names, lower_m3 > DEEPER * problem.plant.band_m3)
    shared -= {("tank_low", name) for name in deeper}
    grave = (v for v in ours.violations if v.priority >= Priority.PLANT_LIMIT)
    worse = (v for v in grave if (v.kind, v.subject) not in shared)
    return max(worse, key=lambda violation: violation.priority, default=None)


def remedies(problem: Problem, ours: Outcome, local: Outcome) -> Iterator[str]:
    """A sentence for each kind of limit that no schedule was found to keep."""
    faults = {(violation.kind, violation.subject) for violation in local.violations}
    if problem.hydraulics:
        faults -= {("dead_head", pump) for pump in problem.hydraulics.dead_head_allowed_s}
    low = local.trajectory.volume_m3[-1] < problem.end_m3 - problem.plant.band_m3 / 1000
    faults |= {("tank_end", name) for name in compress(problem.plant.tank_names, low)}
    broken = sorted(ours.violations, key=lambda violation: -violation.priority)
    kinds = dict.fromkeys(violation.kind for violation in broken)
    if "tank_low" in kinds:
        kinds.pop("pressure", None)  # no lower limit would help the customers of an empty tank
    for kind in kinds:
        names = [violation.subject for violation in broken if violation.kind == kind]
        listed = ", ".join(names[:4]) + f" and {len(names) - 4} more" * (len(names) > 4)
        if kind in EXCUSED and any((kind, name) in faults for name in names):
            mend = "Local control fails there too, and --end own asks no more than it achieves."
            if kind != "tank_end" and not problem.hydraulics:
                mend = "Local control fails there too: the pumps may be too small for the demand."
            yield f"No schedule was found for {EXCUSED[kind]} ({listed}). {mend}"
        else:
            what = RELAXED_BY.get(kind.replace("_pace", ""), "")
            mend = f"Try {what + ', or ' if what else ''}a longer --time-limit."
            limit = kind.replace("_", " ")
            yield f"No schedule was found that keeps the {limit} limit ({listed}). {mend}"
