"""One replay in full: resumable, and beside perfect foresight."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from mpcd.control.worker import InProcess
from mpcd.report.comparison import Comparison
from mpcd.site.security import keeps_hours
from mpcd.site.site import Site
from mpcd.studies.options import Outputs, Study
from mpcd.studies.outputs import write_files
from mpcd.studies.progress import SILENT, Progress
from mpcd.studies.quality import QualityStudy
from mpcd.studies.replay.background import on_another_core
from mpcd.studies.replay.export import open_other_database, send_journal
from mpcd.studies.replay.foresight import Foresight, allowed_time, first_week, with_leading_parts
from mpcd.studies.replay.loop import beside_foresight
from mpcd.studies.replay.prepare import prepare
from mpcd.studies.replay.saved_plans import SavedPlans
from mpcd.studies.replay.uncertainty import with_range
from mpcd.studies.rule_costs import with_cap_priced, with_security_priced
from mpcd_adapters.journal import Journal
from mpcd_models.problem import Problem


@contextmanager
def replayed(
    site: Site, options: Study, outputs: Outputs, progress: Progress = SILENT
) -> Iterator[Comparison]:
    """The files are written before the block, and the records go to InfluxDB after it.

    The saved plans are discarded only when all that has ended without an error, so that a replay
    whose result could not be written need not be solved again.
    """
    influx = None if outputs.influxdb is None else open_other_database(site, outputs.influxdb)
    replay = prepare(site, options)
    site, truths = replay.site, [truth for truth, _ in replay.truths()]
    foresights = [Foresight(site, truth) for truth in truths]
    with ExitStack() as stack:
        journal = stack.enter_context(closing(Journal()))
        plans, begun = None, None
        # A rule of the user's own may be defined where no other process can import it.
        if not site.own_rules:
            plans = stack.enter_context(closing(SavedPlans(site, truths[0])))
            if (os.cpu_count() or 1) > 1 and not all(each.at_last_part for each in foresights):
                begun = stack.enter_context(on_another_core(with_leading_parts, foresights))
            if plans.saved:
                progress.say(f"Resuming, with the {len(plans.saved)} plans made before.")
        with progress.cycles(site, sum(truth.duration_s for truth in truths)) as observer:
            result = replay.run(plans or InProcess(site.control.method), journal, observer)
        progress.say("Planning with perfect foresight, to compare.")
        result = with_range(beside_foresight(result, begun() if begun else ()))
        if outputs.report:
            result = _with_rules_priced(result, truths[0], progress)
        if not result.parts:
            result = QualityStudy(site, result.problem, result.baseline).added_to(result)
        write_files(result, outputs)
        yield result
        if influx:
            send_journal(journal, influx, site)
        if plans:
            plans.discard()


def _with_rules_priced(result: Comparison, truth: Problem, progress: Progress) -> Comparison:
    """By plans for the first week, which know its demand."""
    site = result.site
    pricings = [with_security_priced] * keeps_hours(site) + [
        with_cap_priced
    ] * result.raises_free_peak
    if pricings:
        progress.say("Planning again, to say what security of supply or a cap on the peak costs.")
        week, free = first_week(site, truth)
        for priced in pricings:
            result = priced(result, week, free, allowed_time(site, week))
    return result
