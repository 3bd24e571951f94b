"""A comparison as one self-contained HTML page."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

from mpcd.report.charts import (
    AMBER,
    BLUE,
    GREY,
    INK,
    RED,
    SKY,
    Charts,
    Trace,
    by_tariff,
    override_marks,
)
from mpcd.report.comparison import Comparison
from mpcd.report.ranking import Ranking
from mpcd.report.templates import TEMPLATES
from mpcd_models.problem import Problem
from mpcd_models.quality.chlorine import Quality
from mpcd_models.trajectory import Trajectory

HUES = BLUE, AMBER, "#2e8b57", "#8e44ad", SKY, INK, "#a0522d", "#e377c2", "#9acd32", "#17a2a2"
QUALITY = "Water quality at the customers"
ACCURACY = "The model under the recorded pump runs, restarted each day"


def _charts(result: Comparison) -> Charts:
    site, start, span_s = result.site, result.problem.start, result.problem.duration_s
    marks = override_marks(site, start, span_s, start)
    return Charts(start, site.calendar, (0, span_s), site.units, marks=marks)


def _levels_and_pumps(result: Comparison) -> dict[str, list[str]]:
    problem, charts = result.problem, _charts(result)
    both = (result.ours, BLUE), (result.reference, GREY)
    runs = [(own.label, hue, own.outcome.trajectory) for own, hue in reversed(both)]
    schedules = [(own.label, hue, own.outcome.schedule) for own, hue in both]
    pumping = []
    for column, pumps in by_tariff(problem).items():
        lanes = {
            pump: [Trace.of(who, hue, s.settings, s.links.index(pump)) for who, hue, s in schedules]
            for pump in pumps
        }
        prices = Trace.of("price", AMBER, problem.prices, column)
        pumping.append(charts.pumps(lanes, prices, result.site.file.site.currency))
    return {"Levels": _levels(charts, problem, runs), "Price and pumps": pumping}


def render_brief(result: Comparison) -> str:
    """A fragment for a notebook, with no styles but those of its charts."""
    page = TEMPLATES.get_template("brief.html")
    return page.render(result=result, sections=_levels_and_pumps(result))


def render(result: Comparison, template: str = "report.html", **more: object) -> str:
    """The whole report. `more` goes to a `template` that extends the usual one."""
    plant, charts, sections = result.problem.plant, _charts(result), _levels_and_pumps(result)
    flows = ("forecast", AMBER, result.forecast_m3h), ("demand", BLUE, result.problem.demand_m3h)
    sections["Forecast and demand" if result.forecast_m3h else "Demand"] = [
        charts.demand(zone, [Trace.of(label, hue, m3h, z) for label, hue, m3h in flows if m3h])
        for z, zone in enumerate(plant.zone_names)
    ]
    if result.qualities:
        both_ways = (result.local.label, GREY, "baseline"), ("mpcd", BLUE, "mpcd")
        qualities = [(who, hue, result.qualities[key]) for who, hue, key in both_ways]
        sections[QUALITY] = _quality(charts, qualities)
    if accuracy := result.accuracy:
        run = accuracy.recorded.trajectory
        modelled = replace(run, volume_m3=accuracy.modelled_m3)
        runs = ("recorded", GREY, run), ("model", AMBER, modelled)
        sections[ACCURACY] = _levels(charts, result.problem, runs)
    return TEMPLATES.get_template(template).render(result=result, sections=sections, **more)


def render_ranking(ranking: Ranking) -> str:
    best, problem, charts = ranking.best, ranking.best.problem, _charts(ranking.best)
    costs = [
        (method, RED if broken else BLUE, cost, f"{cost:,.2f}{', breaks a limit' * broken}")
        for method, result in ranking.ranked.items()
        for cost, broken in [(result.outcome.cost, bool(result.outcome.violations))]
    ]
    costs.append((best.local.label, GREY, best.baseline.cost, f"{best.baseline.cost:,.2f}"))
    runs = [
        (method, hue, result.outcome.trajectory)
        for (method, result), hue in zip(ranking.ranked.items(), cycle(HUES))
    ]
    unit, longest = best.site.file.site.currency, max(abs(row[2]) for row in costs) or 1
    bars = TEMPLATES.get_template("bars.html").render(unit=unit, rows=costs, longest=longest)
    sections = {"Cost": [bars], "Levels": _levels(charts, problem, runs)}
    if best.qualities:
        qualities = [(who, hue, ranking.results[who].qualities["mpcd"]) for who, hue, _ in runs]
        sections[QUALITY] = _quality(charts, qualities)
    page = TEMPLATES.get_template("ranking.html")
    return page.render(result=best, ranking=ranking, sections=sections)


def _quality(charts: Charts, qualities: Sequence[tuple[str, str, Quality]]) -> list[str]:
    """Also draws the share of demand that lacks chlorine, since one dead end can set the lowest."""
    limit_mg_l = qualities[0][2].min_mg_l or 0

    def traces(series: str, column: int) -> list[Trace]:
        return [Trace.of(who, hue, getattr(q, series), column) for who, hue, q in qualities]

    drawn = [
        charts.steps("Chlorine, mean by demand", "mg/l", traces("chlorine_mg_l", 1), limit_mg_l),
        charts.steps("Chlorine, lowest", "mg/l", traces("chlorine_mg_l", 0), limit_mg_l),
        charts.steps("Water age, mean by demand", "h", traces("age_h", 1)),
    ]
    if limit_mg_l:
        drawn.insert(2, charts.steps("Demand below the limit", "%", traces("chlorine_mg_l", 2)))
    return drawn


def _levels(
    charts: Charts, problem: Problem, runs: Sequence[tuple[str, str, Trajectory]]
) -> list[str]:
    return [
        charts.level(tank, [Trace(who, hue, r.edges_s, r.volume_m3[:, k]) for who, hue, r in runs])
        for k, tank in enumerate(problem.plant.tanks)
    ]
