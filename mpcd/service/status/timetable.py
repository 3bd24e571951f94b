"""The plan for the rest of today and for tomorrow, as a page to read or print."""

from datetime import datetime, time, timedelta

from mpcd.control.active_plan import ActivePlan
from mpcd.report.templates import TEMPLATES
from mpcd.report.timetable import extremes, run_rows
from mpcd.service.overriding import standing
from mpcd.site.display import Display
from mpcd.site.site import Site


def render(site: Site, active_plan: ActivePlan | None, now: datetime, in_control: bool) -> str:
    page = TEMPLATES.get_template("timetable.html")
    zone = site.calendar.zone
    display = Display(site)
    if not active_plan:
        return page.render(site=site.name, notes=["There is no plan yet."], days=[])
    problem, outcome, days = active_plan.problem, active_plan.outcome, []
    for ahead, name in enumerate(("Today", "Tomorrow")):
        day = now.astimezone(zone).date() + timedelta(days=ahead)
        midnights = (datetime.combine(day + timedelta(days=d), time(), zone) for d in (0, 1))
        ends_s = (int(midnight.timestamp() - problem.start.timestamp()) for midnight in midnights)
        from_s, until_s = (min(max(end_s, 0), problem.duration_s) for end_s in ends_s)
        if from_s < until_s:
            rows = run_rows(site, problem.start, outcome.schedule, from_s, until_s)
            levels = extremes(site, problem.start, outcome.trajectory, from_s, until_s)
            days.append((f"{name}, {day:%A %d %B}", rows, levels))
    made, ends = (display.time(problem.start, second) for second in (0, problem.duration_s))
    notes = [f"Planned on {made}, until {ends}. Each new plan may move the later runs."]
    if not in_control:
        notes.append("This is advice: the PLC has the pumps, and does not follow it.")
    for own in standing(site, now):
        notes.append(f"Override: {own.text}, {display.period(own.begins, own.until)}.")
    return page.render(site=site.name, notes=notes, days=days)
