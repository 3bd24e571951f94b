"""What the estimator found wrong with the records of a replay, in sentences."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from mpcd.site.site import Site
from mpcd.studies.history.screening import Episode
from mpcd_models.estimation.faults import Fault, Instrument
from mpcd_models.estimation.level_sensor import SPIKE_S
from mpcd_models.profile import HOUR_S

_WORDS = {
    Fault.IMPOSSIBLE: ("{it} could not be right", "those values were left out"),
    Fault.DROPOUT: ("{it} dropped to zero", "those values were left out"),
    Fault.STEP: ("{it} jumped and stayed", "the jumps do not count as demand"),
    Fault.STUCK: ("{it} was stuck", "those values were left out"),
    Fault.AGAINST_LEVEL: ("{it} disagreed with the level", "the level was believed"),
    Fault.AGAINST_OTHER_LEVEL: ("The two levels of {subject} disagreed", "neither was believed"),
    Fault.AGAINST_FLOAT: ("{it} disagreed with a float switch", "the switch was believed"),
    Fault.AGAINST_METERS: ("{it} drifted from the flow meters", "the meters were believed"),
    Fault.AGAINST_FLOW: ("{it} disagreed with the flow", "the flow was believed"),
    Fault.NO_FLOW: ("{subject} was shown as running with no flow", "it counts as stopped then"),
    Fault.BURST: ("{subject} lost far more water than usual", "that is replayed, but not learnt"),
    Fault.UNKNOWN_INFLOW: ("{subject} rose without a known inflow", "that is no negative demand"),
    Fault.EMPTY: ("{subject} stood empty", "that is unserved demand, not low demand"),
    Fault.FULL: ("{subject} stood brim-full", "what spilt is no demand"),
}
_SPIKE = "{it} spiked", "those values were left out"


def repairs(
    site: Site, faults: Sequence[Episode], spans_s: Sequence[tuple[float, float]]
) -> Iterator[str]:
    """A sentence for each kind of fault within `spans_s`, which are in seconds since 1970."""
    found: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for episode in sorted(faults, key=lambda episode: episode.from_s):
        brief = episode.fault is Fault.STEP and episode.until_s - episode.from_s <= SPIKE_S
        if not (words := _SPIKE if brief else _WORDS.get(episode.fault)):
            continue
        is_float = episode.instrument is Instrument.FLOAT
        sensor = "float switch" if is_float else f"{episode.instrument} of"
        what = words[0].format(it=f"The {sensor} {episode.subject}", subject=episode.subject)
        for from_s, until_s in spans_s:
            first_s, last_s = max(from_s, episode.from_s), min(until_s, episode.until_s)
            if first_s < last_s:
                found.setdefault((what, words[1]), []).append((first_s, last_s))
    for (what, remedy), spans in found.items():
        first = datetime.fromtimestamp(spans[0][0], site.calendar.zone)
        total = duration(sum(last_s - first_s for first_s, last_s in spans))
        several = f"{len(spans)} times, for {total} in all, first"
        often = f"once, for {total}" if len(spans) == 1 else several
        yield f"{what} {often} on {first:%Y-%m-%d at %H:%M}; {remedy}."


def duration(seconds: float) -> str:
    if seconds < 1.5 * HOUR_S:
        return f"{max(round(seconds / 60), 1)} min"
    return f"{seconds / HOUR_S:,.0f} h"
