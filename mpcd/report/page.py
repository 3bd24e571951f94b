"""A comparison as one self-contained HTML page."""

from mpcd.pages import TEMPLATES
from mpcd.report.charts import AMBER, BLUE, GREY, Charts, Trace, by_tariff
from mpcd.report.comparison import Comparison


def render(result: Comparison) -> str:
    problem, plant, schedule = result.problem, result.problem.plant, result.outcome.schedule
    charts = Charts(problem.start, result.site.calendar, (0, problem.duration_s))
    runs = (
        (result.rival, GREY, result.baseline.trajectory),
        ("mpcd", BLUE, result.outcome.trajectory),
    )
    flows = ("forecast", AMBER, result.forecast_m3h), ("demand", BLUE, problem.demand_m3h)
    settings = {
        link: [Trace.of("", BLUE, schedule.settings, i)] for i, link in enumerate(schedule.links)
    }
    sections = {
        "Levels": [
            charts.level(
                tank, [Trace(who, hue, run.edges_s, run.volume_m3[:, k]) for who, hue, run in runs]
            )
            for k, tank in enumerate(plant.tanks)
        ],
        "Pumps and price": [
            charts.pumps(
                {pump: settings[pump] for pump in pumps},
                Trace.of("price per kWh", AMBER, problem.prices, column),
            )
            for column, pumps in by_tariff(problem).items()
        ],
        "Forecast and demand" if result.forecast_m3h else "Demand": [
            charts.demand(zone, [Trace.of(label, hue, m3h, z) for label, hue, m3h in flows if m3h])
            for z, zone in enumerate(plant.zone_names)
        ],
    }
    return TEMPLATES.get_template("report.html").render(result=result, sections=sections)
