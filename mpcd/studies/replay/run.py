"""One replay in full: resumable, and beside perfect foresight."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from mpcd.report.comparison import Comparison
from mpcd.studies.peak_cap import with_cap_priced
from mpcd.studies.progress import SILENT, Progress
from mpcd.studies.quality import QualityStudy
from mpcd.studies.replay.background import on_another_core
from mpcd.studies.replay.foresight import Foresight, allowed_time, first_week, with_leading_parts
from mpcd.studies.replay.loop import Replay, beside_foresight
from mpcd.studies.replay.saved_plans import SavedPlans
from mpcd_adapters.journal import Journal


@contextmanager
def replayed(
    replay: Replay, progress: Progress = SILENT, for_report: bool = False
) -> Iterator[tuple[Comparison, Journal]]:
    """The result and its records.

    The saved plans are discarded only when the block ends without an error, so that a replay
    whose result could not be written need not be solved again.
    """
    site, truths = replay.site, [truth for truth, _ in replay.truths()]
    foresights = [Foresight(site, truth) for truth in truths]
    with ExitStack() as stack:
        journal = stack.enter_context(closing(Journal()))
        plans = stack.enter_context(closing(SavedPlans(site, truths[0])))
        begun = None
        if (os.cpu_count() or 1) > 1 and not all(each.at_last_part for each in foresights):
            begun = stack.enter_context(on_another_core(with_leading_parts, foresights))
        if plans.saved:
            progress.say(f"Resuming, with the {len(plans.saved)} plans made before.")
        with progress.cycles(site, sum(truth.duration_s for truth in truths)) as observer:
            result = replay.run(plans, journal, observer)
        progress.say("Planning with perfect foresight, to compare.")
        result = beside_foresight(result, begun() if begun else ())
        if for_report and result.raises_free_peak:
            progress.say("Planning under a cap on the peak, to say what that would cost.")
            week, free = first_week(site, truths[0])
            result = with_cap_priced(result, week, free, allowed_time(site, week))
        if not result.parts:
            result = QualityStudy(site, result.problem, result.baseline).added_to(result)
        yield result, journal
        plans.discard()
