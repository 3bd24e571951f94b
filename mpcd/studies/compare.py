"""`mpcd compare`: several methods on one problem, each with the same time."""

import json
import time

from mpcd.cli.comparison_text import show_ranking
from mpcd.report.comparison import Comparison
from mpcd.report.ranking import Ranking
from mpcd.studies.options import Study
from mpcd.studies.overrides import studied_site
from mpcd.studies.problem import posed
from mpcd.studies.progress import interruptible
from mpcd.studies.quality import QualityStudy
from mpcd_adapters.files import write_text
from mpcd_adapters.tables.writing import write_csv
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import METHODS, known_method, unsuited


def compare(options: Study, methods: list[str]) -> int:
    """One after the other, so that no method takes time from another."""
    named = [known_method(name.strip()) for item in methods for name in item.split(",")]
    site = studied_site(options)
    problem, note, baseline = posed(site, options)
    quality = QualityStudy(site, problem, baseline, site.control.time_limit)
    results, declined, limit_s = {}, {}, quality.limit_s(site, options.time_limit)
    for method in dict.fromkeys(named or (name for name in METHODS if name != "level")):
        if reason := unsuited(method, problem):
            declined[method] = reason
            continue
        try:
            began = time.monotonic()
            with interruptible(began + limit_s, f"{method}: up to {limit_s:g} s") as deadline:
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
    ranking = Ranking(results, declined)
    if options.csv:
        write_csv(options.csv, ranking.records())
    if options.report:
        from mpcd.report.page import render_ranking  # the plotting library is slow to import

        write_text(options.report, render_ranking(ranking))
    if options.json:
        print(json.dumps(ranking.summary()))
    else:
        show_ranking(ranking, options.report)
    return int(any(result.outcome.violations for result in results.values()))
