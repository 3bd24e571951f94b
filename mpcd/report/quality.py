"""Water quality in a comparison: its figures, and the words that go with them."""

import tomllib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import tomlkit

from mpcd_models.profile import DAY_S, HOUR_S
from mpcd_models.quality.chlorine import Chlorination, Quality

if TYPE_CHECKING:
    from mpcd_models.quality.chlorine_search import Findings

LOWEST, WEIGHTED, AGE = "Lowest chlorine, mg/l", "Weighted chlorine, mg/l", "Mean water age, h"


def quality_column(quality: Quality) -> dict[str, str]:
    lowest, oldest = quality.lowest_mg_l, quality.oldest_h
    low = {"Nodes below the limit": str(len(quality.low_nodes))} if quality.min_mg_l else {}
    return {
        LOWEST: f"{lowest.value:.3f}",
        "  at node, hour": f"{lowest.node}, {lowest.hour:.1f}",
        **low,
        WEIGHTED: f"{quality.weighted_mg_l:.3f}",
        AGE: f"{quality.mean_age_h:.1f}",
        "Oldest water, h": f"{oldest.value:.0f} at {oldest.node}",
    }


def quality_figures(quality: Quality) -> dict[str, Any]:
    lowest, oldest = quality.lowest_mg_l, quality.oldest_h
    return {
        "min_chlorine_mg_l": quality.min_mg_l,
        "lowest_chlorine_mg_l": round(lowest.value, 4),
        "lowest_chlorine_node": lowest.node,
        "lowest_chlorine_hour": round(lowest.hour, 2),
        "weighted_chlorine_mg_l": round(quality.weighted_mg_l, 4),
        "low_nodes": {node: round(mg_l, 4) for node, mg_l in quality.low_nodes.items()},
        "mean_age_h": round(quality.mean_age_h, 2),
        "oldest_age_h": round(oldest.value, 2),
        "oldest_age_node": oldest.node,
        "oldest_age_hour": round(oldest.hour, 2),
    }


def start_up_words(chlorination: Chlorination, duration_s: int, quality: Quality) -> str:
    if not (runs := chlorination.start_up_runs(duration_s)):
        return "There is no start-up, so the figures depend on the initial water."
    start_up = f"a start-up of {runs * duration_s / DAY_S:.3g} d"
    words = f"Figures are for a run of the schedule after {start_up}, in which it repeats."
    if quality.oldest_h.value * HOUR_S >= runs * duration_s:
        node = quality.oldest_h.node
        words += f" Water at {node} is older than that, so its figures may not have settled."
    return words


def search_words(found: "Findings") -> str:
    words = f"The search for chlorine made {found.plans} plan{'s' * (found.plans > 1)}."
    if found.blamed:
        words += f" Low chlorine came through {', '.join(found.blamed)}."
    if found.cut_short:
        words += " Time ran out before all levers were tried; raise --time-limit."
    if not found.levers:
        return f"{words} This plan uses no further lever."
    return f"{words} For replay and the daemon, which do not search, add this to the site file:"


def site_lines(found: "Findings", zone: ZoneInfo) -> Iterator[str]:
    """The levers that the search for chlorine found, as lines of a site file."""
    for name, levers in found.levers.items():
        yield f"[tanks.{tomlkit.key(name).as_string()}]"
        if levers.max_level_m:
            yield f'max_level = "{levers.max_level_m:g} m"'
        for key in ("flow_weight", "min_turnover"):
            if value := getattr(levers, key):
                yield f"{key} = {value!r}"
        if levers.low_level_m:
            yield "limits = ["
            for moment in levers.low_at:
                at = f"{moment.astimezone(zone):%H:%M}"
                yield f'  {{ at = "{at}", max = "{levers.low_level_m:g} m" }},'
            yield "]"


def search_figures(found: "Findings", zone: ZoneInfo) -> dict[str, Any]:
    lines = "\n".join(site_lines(found, zone))
    return {
        "plans": found.plans,
        "cut_short": found.cut_short,
        "tanks": found.blamed,
        "levers": tomllib.loads(lines).get("tanks", {}),
        "site_lines": lines,
        "never_met": found.never_met,
    }
