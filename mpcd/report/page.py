"""A comparison as one self-contained HTML page."""

from mpcd.pages import TEMPLATES
from mpcd.report.charts import AMBER, BLUE, GREY, Charts, Trace, by_tariff
from mpcd.report.comparison import Comparison


def render(result: Comparison) -> str:
    problem, plant, schedule = result.problem, result.problem.plant, result.outcome.schedule
    charts = Charts(problem.start, result.site.calendar, (0, problem.duration_s))
    runs = (
        (result.rival.label, GREY, result.rival.outcome.trajectory),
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
    if trust := result.trust:
        run = trust.recorded.trajectory
        both = ("recorded", GREY, run.volume_m3), ("model", AMBER, trust.modelled_m3)
        sections["The model under the recorded pump runs, restarted each day"] = [
            charts.level(tank, [Trace(who, hue, run.edges_s, m3[:, k]) for who, hue, m3 in both])
            for k, tank in enumerate(plant.tanks)
        ]
    return TEMPLATES.get_template("report.html").render(result=result, sections=sections)
