"""`mpcd replay`: the closed loop, what it is compared with, and the files that it writes."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from mpcd.control.deadline import in_seconds
from mpcd.control.worker import InProcess
from mpcd.report.comparison import Comparison
from mpcd.site.security import keeps_hours
from mpcd.site.site import Site
from mpcd.studies.options import Outputs, Study
from mpcd.studies.outputs import write_files
from mpcd.studies.progress import SILENT, Progress
from mpcd.studies.quality import QualityStudy
from mpcd.studies.replay.export import open_other_database, send_journal
from mpcd.studies.replay.foresight import allowed_s, first_week
from mpcd.studies.replay.loop import beside_foresight
from mpcd.studies.replay.prepare import prepare
from mpcd.studies.replay.saved_plans import SavedPlans
from mpcd.studies.replay.uncertainty import with_range
from mpcd.studies.rule_costs import with_rules_priced
from mpcd_adapters.journal import Journal


@contextmanager
def replayed(
    site: Site, options: Study, outputs: Outputs, progress: Progress = SILENT
) -> Iterator[Comparison]:
    """Replays the site, and yields the result for the caller to show.

    The saved plans are discarded only after the block has ended without an error, so a replay whose
    result could not be written need not be solved again.

    Args:
        site: As `studied_site` gives it.
        options: The history, the period and the simulated plant.
        outputs: Files, which are written before the block, and a database, filled after it.
        progress: Is told how far the replay has come.
    """
    influx = None if outputs.influxdb is None else open_other_database(site, outputs.influxdb)
    replay = prepare(site, options)
    site, truths = replay.site, [truth for truth, _ in replay.truths()]
    # A rule of the user's own may be defined where no other process can import it.
    plans = None if site.own_rules else SavedPlans(site, truths[0])
    with closing(plans or InProcess(site.control.method)) as worker, closing(Journal()) as journal:
        if plans and plans.saved:
            progress.say(f"Resuming, with the {len(plans.saved)} plans made before.")
        with progress.cycles(site, sum(truth.duration_s for truth in truths)) as observer:
            result = replay.run(worker, journal, observer)
        progress.say("Planning with perfect foresight, to compare.")
        result = with_range(beside_foresight(result))
        if outputs.report and (rules := keeps_hours(site) + result.raises_free_peak):
            progress.say("Planning again, to price the security of supply or a cap on the peak.")
            week, made = first_week(site, truths[0])
            deadline = in_seconds(rules * allowed_s(site, week))
            result = with_rules_priced(result, week, made, deadline)
        if not result.parts:
            result = QualityStudy(site, result.problem, result.baseline).added_to(result)
        write_files(result, outputs)
        yield result
        if influx:
            send_journal(journal, influx, site)
        if plans:
            plans.discard()
