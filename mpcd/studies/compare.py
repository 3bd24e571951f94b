"""Several methods on one problem, each with the same time."""

import time
from collections.abc import Sequence

from mpcd.report.comparison import Comparison
from mpcd.report.ranking import Ranking
from mpcd.site.site import Site
from mpcd.studies.options import Study
from mpcd.studies.problem import study_problem
from mpcd.studies.progress import SILENT, Progress
from mpcd.studies.quality import QualityStudy
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import METHODS, known_method, unsuited


def compare(
    site: Site, options: Study, methods: Sequence[str] = (), progress: Progress = SILENT
) -> Ranking:
    """Plans with each method in turn, so that none takes processor time from another.

    Args:
        site: As `studied_site` gives it.
        options: The demand and the period.
        methods: Their names; by default all but level control.
        progress: Is told of each search, and may end it early.
    """
    named = list(map(known_method, methods))
    problem, note, baseline = study_problem(site, options)
    quality = QualityStudy(site, problem, baseline, site.control.time_limit)
    results, declined, limit_s = {}, {}, quality.limit_s(site, options.time_limit)
    for method in dict.fromkeys(named or (name for name in METHODS if name != "level")):
        if reason := unsuited(method, problem):
            declined[method] = reason
            continue
        try:
            began = time.monotonic()
            with progress.search(began + limit_s, f"{method}: up to {limit_s:g} s") as deadline:
                made, found = quality.plan(method, deadline)
            facts = {"planner": made.planner, "seconds": round(time.monotonic() - began, 3)}
            outcome = evaluate(problem, made.schedule)
        except InputError as error:
            declined[method] = f'method "{method}" failed: {error}'
        else:
            result = Comparison(site, "Methods", note, problem, outcome, baseline, facts)
            results[method] = quality.added_to(result, found)
    if not results:
        raise InputError(f"{site.path}: cannot be scheduled: {'. '.join(declined.values())}")
    return Ranking(results, declined)
