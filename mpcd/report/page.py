"""A comparison as one self-contained HTML page."""

from collections.abc import Sequence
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
    bars,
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


def _charts(result: Comparison) -> Charts:
    problem = result.problem
    marks = override_marks(result.site, problem.start, problem.duration_s, problem.start)
    return Charts(
        problem.start, result.site.calendar, (0, problem.duration_s), result.site.units, marks=marks
    )


def _levels_and_pumps(result: Comparison) -> dict[str, list[str]]:
    problem, charts = result.problem, _charts(result)
    runs = (
        (result.reference.label, GREY, result.reference.outcome.trajectory),
        (result.label, BLUE, result.outcome.trajectory),
    )
    settings = {
        link: [
            Trace.of(own.label, colour, schedule.settings, schedule.links.index(link))
            for own, colour in ((result.ours, BLUE), (result.reference, GREY))
            for schedule in [own.outcome.schedule]
        ]
        for link in problem.plant.pumps
    }
    return {
        "Levels": _levels(charts, problem, runs),
        "Price and pumps": [
            charts.pumps(
                {pump: settings[pump] for pump in pumps},
                Trace.of("price", AMBER, problem.prices, column),
                result.site.file.site.currency,
            )
            for column, pumps in by_tariff(problem).items()
        ],
    }


def render_brief(result: Comparison) -> str:
    """For a notebook, so with no styles but those of its charts."""
    page = TEMPLATES.get_template("brief.html")
    return page.render(result=result, sections=_levels_and_pumps(result))


def render(result: Comparison, template: str = "report.html", **more: object) -> str:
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
    if trust := result.accuracy:
        run = trust.recorded.trajectory
        both = ("recorded", GREY, run.volume_m3), ("model", AMBER, trust.modelled_m3)
        sections["The model under the recorded pump runs, restarted each day"] = [
            charts.level(tank, [Trace(who, hue, run.edges_s, m3[:, k]) for who, hue, m3 in both])
            for k, tank in enumerate(plant.tanks)
        ]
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
    sections = {
        "Cost": [bars(best.site.file.site.currency, costs)],
        "Levels": _levels(charts, problem, runs),
    }
    if best.qualities:
        qualities = [(who, hue, ranking.results[who].qualities["mpcd"]) for who, hue, _ in runs]
        sections[QUALITY] = _quality(charts, qualities)
    page = TEMPLATES.get_template("ranking.html")
    return page.render(result=best, ranking=ranking, sections=sections)


def _quality(charts: Charts, qualities: Sequence[tuple[str, str, Quality]]) -> list[str]:
    """One dead end can set the lowest chlorine throughout, so the demand that lacks it is drawn."""
    limit_mg_l = qualities[0][2].min_mg_l or 0

    def traces(active_plan: str, column: int) -> list[Trace]:
        return [Trace.of(who, hue, getattr(q, active_plan), column) for who, hue, q in qualities]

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
