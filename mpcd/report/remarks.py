"""What a reader should know before trusting a comparison's figures."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from mpcd_models.price_forecast import HISTORY_S
from mpcd_models.profile import HOUR_S

if TYPE_CHECKING:
    from mpcd.report.comparison import Comparison

ROUGH_REFILL = 0.1
"""A saving is rough if the water left in store is worth more than this share of a cost."""


def remarks(result: "Comparison") -> Iterator[str]:
    """Whole sentences. Some may be empty."""
    site, problem, facts, reference = result.site, result.problem, result.facts, result.reference
    if failed := facts.get("failed_cycles"):
        share = f"{failed} of {facts['cycles'] + facts['replans']:,} cycles"
        yield f"{share} failed, and the last plan, a heuristic or the PLC stood in."
    if not problem.prices.values.any():
        mend = " Give prices with --tariff." * site.is_bare_model
        yield f"Every price is 0, so the schedule uses as little energy as it can.{mend}"
    if site.network and (links := ", ".join(site.network.orphans)):
        yield f"Rules that operate {links} also operate pumps, and are replaced whole."
    both = result.ours, reference
    if not reference.outcome.kwh:
        yield f"No pump runs under {reference.label}, so there is no saving to measure."
    elif any(abs(result.refill(o)) > ROUGH_REFILL * abs(o.outcome.cost) for o in both):
        mend = "a longer period gives a surer one"
        yield f"The tanks end far from where they began, so the saving is rough; {mend}."
    if result.raises_free_peak:
        yield (
            f"mpcd's peak is {result.outcome.peak_kw:,.0f} kW, against"
            f" {reference.outcome.peak_kw:,.0f} kW under {reference.label}. The tariff has no peak"
            f" charge; a power cap in the site file would keep it down. {result.cap_note}".strip()
        )
    yield result.security_note
    notes = [note for _, note in site.file_notes]
    notes += [note for series in site.published.values() for note in series.notes]
    if notes:
        yield f"In reading its files: {'; '.join(notes)}."
    yield result.quality_note
    from_s = int(problem.start.timestamp())
    until_s = from_s + problem.duration_s
    for key, series in site.published.items():
        known = series.between(from_s, until_s)
        if lacking_s := problem.duration_s - int((known.until_s - known.from_s).sum()):
            plain = {"spot": "the plain price", "carbon": "the plain intensity"}.get(key.kind, "0")
            instead = "a forecast" if len(series.between(from_s - HISTORY_S, until_s)) else plain
            yield f"For {lacking_s / HOUR_S:.3g} h, {key} has no value and {instead} stands in."
