"""`plan` with a pump out, or with a fire or burst flow: an override that is only asked about."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial

from mpcd.control.preview import Present, Preview
from mpcd.report.comparison import Comparison
from mpcd.site.overrides import Override
from mpcd.site.period import duration_s
from mpcd.site.proposals import flag_seconds, from_flags
from mpcd.site.site import Site
from mpcd.studies.baseline import under_level_control
from mpcd.studies.options import Study
from mpcd.studies.problem import MOST_HOURS, study_problem
from mpcd_adapters.journal import Journal
from mpcd_models.errors import InputError
from mpcd_models.problem import Problem


def what_if(site: Site, options: Study) -> Comparison:
    with closing(Journal(site.journal_path if site.journal_path.exists() else None)) as journal:
        present = Present(site, journal, datetime.now(UTC))
        if options.start or options.demand or not present.known:
            problem, note, _ = study_problem(site, options)
            note = f"From the site file's levels, and not from a running daemon's. {note}"
            start, whole_s = problem.start, problem.duration_s

            def pose(own: Site) -> Problem:
                return problem if own is site else study_problem(own, options)[0]

        else:
            start, note, whole_s = present.start, present.note, int(site.control.horizon)
            whole_s = duration_s(options.hours, whole_s, MOST_HOURS)
            pose = partial(present.problem, span_s=whole_s)
        if flag_seconds("--after", options.after) >= whole_s:
            raise InputError("--after: the event must have a minute or more inside the plan")
        preview = Preview.of(site, start, pose, list(_proposed(site, options, start, whole_s)))
    changed = preview.changed
    facts = {"planner": changed.planner, "what_if": preview.figures()}
    baseline = under_level_control(changed.problem)
    result = Comparison(
        changed.site, "What if", note, changed.problem, changed.outcome, baseline, facts
    )
    return replace(result, answer=preview.answer, label="mpcd" if changed.optimised else "stand-in")


def _proposed(site: Site, options: Study, start: datetime, whole_s: int) -> Iterator[Override]:
    begins = start + timedelta(seconds=flag_seconds("--after", options.after))
    until = begins + timedelta(seconds=flag_seconds("--for", options.lasting, whole_s))
    given = {"pump_out": options.pump_out, "extra_flow": options.extra_flow}
    return from_flags(site, given, begins, until)
