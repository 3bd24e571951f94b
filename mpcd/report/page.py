"""A comparison as one self-contained HTML page."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from mpcd.report.charts import Charts
from mpcd.report.comparison import Comparison

_TEMPLATES = Environment(
    loader=PackageLoader("mpcd.report"), autoescape=True, undefined=StrictUndefined
)


def render(result: Comparison) -> str:
    charts, plant = Charts(result.problem, result.site.calendar), result.problem.plant
    tanks = range(len(plant.tanks))
    sections = {
        "Levels": [charts.level(k, result.outcome, result.baseline) for k in tanks],
        "Pumps and price": [charts.pumps(i, result.outcome) for i in range(len(plant.stations))],
        "Forecast and demand" if result.forecast_m3h else "Demand": [
            charts.demand(k, result.forecast_m3h) for k in tanks
        ],
    }
    return _TEMPLATES.get_template("report.html").render(result=result, sections=sections)
