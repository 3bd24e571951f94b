"""What a report says of prices that nobody has published."""

from collections.abc import Iterator

from mpcd.site.site import Site
from mpcd_models.price_forecast import HISTORY_S
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S


def unpublished(site: Site, problem: Problem) -> Iterator[str]:
    from_s = int(problem.start.timestamp())
    until_s = from_s + problem.duration_s
    for key, series in site.published.items():
        known = series.between(from_s, until_s)
        if lacking_s := problem.duration_s - int((known.until_s - known.from_s).sum()):
            plain = {"spot": "the plain price", "carbon": "the plain intensity"}.get(key.kind, "0")
            instead = "a forecast" if len(series.between(from_s - HISTORY_S, until_s)) else plain
            yield f"For {lacking_s / HOUR_S:.3g} h, {key} has no value and {instead} stands in."
