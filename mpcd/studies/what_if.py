"""A plan from the daemon's present state, with a pump out or with a fire or burst flow."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from mpcd.control.billing_state import BillingState
from mpcd.control.guard.run_log import RunLog
from mpcd.control.problem import build_problem
from mpcd.readings import LONGEST_GAP_S, recorded
from mpcd.report.comparison import Comparison
from mpcd.site.period import duration_s
from mpcd.site.site import Site
from mpcd.studies.baseline import under_level_control
from mpcd.studies.options import Study
from mpcd.studies.problem import MOST_HOURS, study_problem
from mpcd.studies.progress import Progress
from mpcd_adapters.journal import Journal
from mpcd_adapters.units import Kind, quantity
from mpcd_models.errors import InputError, suggest
from mpcd_models.evaluate import Outcome, evaluate, refill_cost
from mpcd_models.planners import planner
from mpcd_models.problem import Hold, Problem
from mpcd_models.profile import HOUR_S, Profile
from mpcd_models.rules import tank_band
from mpcd_models.schedule import running


def what_if(site: Site, options: Study, progress: Progress) -> Comparison:
    """The plans with and without the event have half of the time each."""
    usual, note = _present(site, options)
    from_s, until_s = _seconds(options, usual.duration_s)
    event = replace(
        usual,
        holds=(*_pumps_out(usual, options, from_s, until_s),),
        demand_m3h=_with_extra_flow(usual, options, from_s, until_s),
    )
    outcomes = []
    for share, problem in ((0.45, usual), (0.9, event)):
        with progress.search(options.began + share * site.control.time_limit, None) as deadline:
            outcomes.append(
                evaluate(
                    problem, (made := planner(site.control.method)(problem, deadline)).schedule
                )
            )
    before, outcome = outcomes
    cost, usual_cost = (
        o.cost + refill_cost(usual, o.trajectory.volume_m3[-1], before) for o in (outcome, before)
    )
    extra_cost, emptied = cost - usual_cost, _first_below(event, outcome)
    facts = {
        "planner": made.planner,
        "what_if": {
            "tanks_hold": not emptied,
            "hold_hours": round((emptied[0] if emptied else event.duration_s) / HOUR_S, 2),
            "first_tank": emptied and emptied[1],
            "extra_cost": round(extra_cost, 2),
        },
    }
    answer = _answer(site, event, outcome, emptied, extra_cost)
    baseline = under_level_control(event)
    return Comparison(site, "What if", note, event, outcome, baseline, facts, answer=answer)


def _present(site: Site, options: Study) -> tuple[Problem, str]:
    now = datetime.now(UTC)
    with closing(Journal(site.journal_path if site.journal_path.exists() else None)) as journal:
        recent = now - timedelta(seconds=LONGEST_GAP_S)
        levels = [*journal.latest("estimate", recent), *journal.latest("tank", recent)]
        volume_m3 = {r.name: r.fields["volume_m3"] for r in sorted(levels, key=lambda r: r.time)}
        if options.start or options.demand or not volume_m3.keys() >= set(site.plant.tank_names):
            problem, note, _ = study_problem(site, options)
            return problem, f"From the site file's levels, and not from a running daemon's. {note}"
        start, runs, settings = now.replace(second=0, microsecond=0), RunLog(), dict[str, float]()
        for reading in recorded(journal, now - timedelta(days=1), now):
            settings |= reading.settings
            runs.see(reading.settings, (reading.time - start).total_seconds())
        span_s = duration_s(options.hours, int(site.control.horizon), MOST_HOURS)
        problem = build_problem(site, journal, start, span_s).problem
        alarms = (record.fields for record in journal.latest("alarm") if record.fields["active"])
        stuck = {a["subject"] for a in alarms if a["cause"] in _KEPT_OUT} & settings.keys()
        past = runs.past(site.plant.pumps, running(settings), 0, 0)
        problem = replace(
            problem,
            initial_m3=site.plant.per_tank(volume_m3),
            past=replace(past, grid_lag_s=site.calendar.into_step_s(start, int(site.control.grid))),
            holds=(
                *(Hold(link, settings[link], 0, span_s) for link in sorted(stuck)),
                *problem.holds,
            ),
        )
        problem = BillingState(site, journal, now).carried_into(problem)
    return problem, "From the daemon's present levels and pumps, with its forecast of demand."


_KEPT_OUT = "unavailable", "not_following", "no_flow"


def _seconds(options: Study, horizon_s: int) -> tuple[int, int]:
    def seconds(flag: str, text: str | None, default_s: int) -> int:
        try:
            return 60 * round(quantity(text, Kind.DURATION)[0] / 60) if text else default_s
        except InputError as error:
            raise InputError(f"{flag}: {error}") from None

    from_s, length_s = (
        seconds("--after", options.after, 0),
        seconds("--for", options.lasting, horizon_s),
    )
    if not 0 <= from_s < horizon_s or length_s <= 0:
        raise InputError("--after and --for: the event must have a minute or more inside the plan")
    return from_s, min(from_s + length_s, horizon_s)


def _pumps_out(problem: Problem, options: Study, from_s: int, until_s: int) -> Iterator[Hold]:
    out = options.pump_out or []
    for pump in out:
        if pump not in problem.plant.pumps:
            raise InputError(
                f'--pump-out: no pump is called "{pump}"; {suggest(pump, problem.plant.pumps)}'
            )
        yield Hold(pump, 0.0, from_s, until_s)
    yield from (hold for hold in problem.holds if not (hold.link in out and hold.setting))


def _with_extra_flow(problem: Problem, options: Study, from_s: int, until_s: int) -> Profile:
    plant = problem.plant
    extra_m3h = np.zeros(len(plant.zones))
    for item in options.extra_flow or ():
        tank, _, amount = item.rpartition("=")
        tank = tank or (plant.tank_names[0] if len(plant.zones) == 1 else "")
        if tank not in plant.tank_names:
            mend = suggest(tank, plant.tank_names)
            raise InputError(
                f'--extra-flow: name the tank whose zone draws it, like "TANK=50 L/s"; {mend}'
            )
        try:
            m3h = quantity(amount, Kind.FLOW)[0]
        except InputError as error:
            raise InputError(f"--extra-flow: {error}") from None
        if not 0 < m3h < 1e7:
            raise InputError("--extra-flow: must be a flow above 0")
        extra_m3h += m3h * plant.zone_of_tanks[plant.tank_names.index(tank)]
    during = Profile.window(from_s, until_s, 1, 0)
    return problem.demand_m3h.plus(Profile(during.edges_s, during.values * extra_m3h))


def _first_below(problem: Problem, outcome: Outcome) -> tuple[float, str] | None:
    """When a tank first falls below its minimum, and which."""
    run, found = outcome.trajectory, []
    low = {violation.subject for violation in outcome.violations if violation.kind == "tank_low"}
    for k, (name, floor_m3) in enumerate(
        zip(problem.plant.tank_names, tank_band.bounds_m3(problem)[0], strict=True)
    ):
        if name in low:
            i = int((run.volume_m3[:, k] <= floor_m3).argmax())
            ends = [i, max(i - 1, 0)]
            found.append(
                (float(np.interp(floor_m3, run.volume_m3[ends, k], run.edges_s[ends])), name)
            )
    return min(found, default=None)


def _answer(
    site: Site, problem: Problem, outcome: Outcome, emptied: tuple[float, str] | None, cost: float
) -> str:
    amount = f"{abs(cost):,.2f} {site.file.site.currency}".strip()
    price = f"It costs {amount} {'more' if cost >= 0 else 'less'} than without it, at equal levels."
    if emptied:
        time = (problem.start + timedelta(seconds=emptied[0])).astimezone(site.calendar.zone)
        when = f"after {emptied[0] / HOUR_S:.1f} h, at {time:%a %H:%M}"
        return f"The tanks do not hold: {emptied[1]} is at its minimum {when}. {price}"
    spare_m3 = outcome.trajectory.volume_m3.min(axis=0) - problem.plant.min_m3
    k = int((spare_m3 / problem.plant.band_m3).argmin())
    nearest = f"{problem.plant.tank_names[k]} stays {spare_m3[k]:z,.0f} m3 above its minimum"
    return f"The tanks hold for all {problem.duration_s / HOUR_S:.0f} h: {nearest}. {price}"
