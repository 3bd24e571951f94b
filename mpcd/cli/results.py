"""A comparison, a ranking, a statement or a bill, as text or JSON."""

import json
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table

from mpcd.cli.terminal import plain_console, plain_table
from mpcd.report.comparison import Comparison
from mpcd.report.page import render_ranking
from mpcd.report.ranking import Ranking
from mpcd.report.statement import Statement
from mpcd_adapters.files import write_text
from mpcd_adapters.tables.writing import write_csv

CHART_COLUMNS, MOST_VIOLATIONS, MOST_RUNS = 48, 15, 60


def deliver(result: Comparison, as_json: bool, report: Path | None) -> int:
    """Prints a plan or a replay, and returns the exit status."""
    if as_json:
        print(json.dumps(result.summary() | ({"report": str(report)} if report else {})))
    else:
        show(result, report)
    return 1 if result.outcome.violations else 0


def deliver_ranking(ranking: Ranking, as_json: bool, report: Path | None, csv: Path | None) -> int:
    """Writes and prints the result of `compare`, and returns the exit status."""
    if csv:
        write_csv(csv, ranking.records())
    if report:
        write_text(report, render_ranking(ranking))
    if as_json:
        print(json.dumps(ranking.summary()))
    else:
        _show_ranking(ranking, report)
    return int(any(result.outcome.violations for result in ranking.results.values()))


def _headed_console(result: Comparison, width: int) -> Console:
    console = plain_console(width)
    console.print(f"{result.title} for {result.site.name}: {result.period}", style="bold")
    console.print(*map(result.site.units.restated, [result.note, *result.remarks]))
    for heading, lines in result.lists.items():
        console.print(f"\n{heading}:", *lines, sep="\n- ")
    return console


def _show_ranking(ranking: Ranking, report: Path | None) -> None:
    console = _headed_console(ranking.best, 150 if ranking.best.qualities else 110)
    headings, *rows = ranking.rows()
    console.print(plain_table(headings, rows))
    console.print(ranking.headline, style="bold")
    for remark in ranking.remarks:
        console.print(remark)
    for method, result in ranking.ranked.items():
        _show_search(console, result, f"{method}: ")
    console.print(f"Report: {report}" if report else "--report FILE.html plots it.", soft_wrap=True)


def show(result: Comparison, report: Path | None) -> None:
    console = _headed_console(result, 40 + 24 * len(result.operations))
    restated = result.site.units.restated
    headings = [result.site.file.site.currency, *(o.heading for o in result.operations)]
    console.print(plain_table(headings, result.rows()))
    if result.is_plan and len(runs := result.timetable) <= MOST_RUNS:
        console.print(plain_table(["Timetable", "Start", "Stop", "Hours", ""], runs))
    console.print(_pump_runs(result))
    console.print(f"\n{result.headline}{result.basis}.", style="bold")
    console.print(result.explanation, result.other_verdicts)
    if result.accuracy:
        console.print(restated(result.accuracy.words))
    _show_search(console, result)
    broken = result.broken_lines
    for line in broken[:MOST_VIOLATIONS]:
        console.print(f"Limit broken: {line}", style="red")
    if len(broken) > MOST_VIOLATIONS:
        console.print(f"and {len(broken) - MOST_VIOLATIONS} more; --json lists all", style="red")
    for remedy in result.remedies:
        console.print(remedy)
    if result.answer:
        console.print(f"\n{result.answer}", style="bold")
    if report:
        console.print(f"Report: {report}", soft_wrap=True)


def show_statement(statement: Statement, report: Path | None) -> None:
    result = statement.result
    console = _headed_console(result, 90)
    headings = [result.site.file.site.currency, *(o.heading for o in result.operations)]
    console.print(plain_table(headings, result.rows()))
    console.print(statement.headline, style="bold")
    console.print(*statement.sentences, f"\n\n{statement.health_words}")
    headings, *rows = statement.health_rows()
    if rows:
        console.print(plain_table(headings, rows))
    if report:
        console.print(f"Report: {report}", soft_wrap=True)


def show_bill(result: dict[str, Any]) -> None:
    headings = "From", "Kind", "Item", "Quantity", "", result["currency"] or "Cost"
    table = plain_table(headings, [], figures=(3, 5))
    for period in result["periods"]:
        for line in period["lines"]:
            words = line["first_day"], line["kind"], line["item"]
            table.add_row(*words, f"{line['quantity']:,.1f}", line["unit"], f"{line['cost']:,.2f}")
        if len(result["periods"]) > 1:
            table.add_row("", "", "month", "", "", f"{period['total']:,.2f}", style="bold")
            table.add_row()
    table.add_row("Total", "", "", "", "", f"{result['total']:,.2f}", style="bold")
    console = plain_console(200)
    console.print(f"Bill from {result['start']} until {result['end']}", style="bold")
    console.print(table)


def _show_search(console: Console, result: Comparison, lead: str = "") -> None:
    if account := result.search_account:
        words, lines = account
        console.print(f"\n{lead}{words}\n" + f"\n{lines}\n" * bool(lines))


def _pump_runs(result: Comparison) -> Table:
    """A row for each pump, shaded by how much of each slice of time it runs."""
    schedule, problem = result.outcome.schedule, result.problem
    steps_per_column = -(-len(problem.step_hours) // CHART_COLUMNS)
    edges_s = problem.edges_s[[*range(0, len(problem.step_hours), steps_per_column), -1]]
    table = Table(box=None, show_header=False, padding=(0, 0, 0, 2))
    for link, shares in zip(schedule.links, schedule.settings.mean_over(edges_s).T, strict=True):
        table.add_row(link, "".join(".-#"[int(share > 0) + int(share > 0.75)] for share in shares))
    return table
