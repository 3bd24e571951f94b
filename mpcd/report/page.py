"""A comparison as one self-contained HTML page."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from mpcd.report.charts import Charts
from mpcd.report.comparison import Comparison

_TEMPLATES = Environment(loader=PackageLoader("mpcd"), autoescape=True, undefined=StrictUndefined)


def render(result: Comparison) -> str:
    charts, plant = Charts(result.problem, result.site.calendar), result.problem.plant
    by_tariff: dict[bytes, list[int]] = {}
    for i, prices in enumerate(result.problem.prices.values.T):
        by_tariff.setdefault(prices.tobytes(), []).append(i)
    sections = {
        "Levels": [
            charts.level(k, result.outcome, result.baseline, result.rival)
            for k in range(len(plant.tanks))
        ],
        "Pumps and price": [
            charts.pumps(stations, result.outcome) for stations in by_tariff.values()
        ],
        "Forecast and demand" if result.forecast_m3h else "Demand": [
            charts.demand(k, result.forecast_m3h) for k in range(len(plant.zones))
        ],
    }
    return _TEMPLATES.get_template("report.html").render(result=result, sections=sections)
