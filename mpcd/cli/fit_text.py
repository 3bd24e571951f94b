"""A fit in the terminal."""

from rich import box
from rich.table import Column, Table

from mpcd.cli.terminal import plain_console
from mpcd.studies.fit.draft import SiteDraft, rounded
from mpcd.studies.fit.run import SiteFit
from mpcd.studies.fit.states import DRIFT_PERCENT, FittedStation, label
from mpcd_adapters.units import Kind, factor
from mpcd_models.fitting import Figure


def show(fit: SiteFit) -> None:
    draft, stations, drift, out = fit.draft, fit.stations, fit.drift, fit.written
    period = f"{fit.start:%Y-%m-%d %H:%M} to {fit.end:%Y-%m-%d %H:%M}"
    console = plain_console(soft_wrap=True)
    console.print(f"Pump states of {draft.site.name}: {period}", style="bold")
    for note in fit.notes:
        console.print(note)
    for station in stations:
        console.print(f"\n{station.name}", style="bold")
        if station.states:
            console.print(_table(draft, station))
        for left in station.left_out:
            console.print(
                f"  Not fitted: {label(left.pumps)} ({left.run_hours:.3g} h): {left.reason}."
            )
        for note in station.notes:
            console.print(f"  {note}")
        for line in station.missing:
            console.print(f"  {line}", style="red")
    console.print()
    for found in drift:
        change = f"{found.quantity} is {found.percent:+.1f}% against {found.against}"
        console.print(f"Drifted: {label(found.pumps)}: {change}.", style="yellow")
    if not drift and any(station.compared for station in stations):
        console.print(f"No fitted pump has drifted by more than {DRIFT_PERCENT:g}%.")
    if out and any(station.missing for station in stations):
        console.print(f"Wrote {out}. It still lacks the figures named above.")
    elif out:
        console.print(f"Wrote {out}. Try `mpcd plan {out}`.")
    elif not draft.site.network:
        console.print(
            "Nothing was written; --out NEW_SITE writes the site file with these figures."
        )


def _table(draft: SiteDraft, station: FittedStation) -> Table:
    modelled = draft.site.network is not None
    headings = "Fitted", "5% to 95%", "Hours", "Model" if modelled else "Site file"
    figures = (Column(heading, justify="right") for heading in headings)
    table = Table("Pumps", "", *figures, box=box.SIMPLE_HEAD, show_edge=False)
    name = station.pumps[0] if modelled else station.name
    flow_unit, power_unit = draft.unit(name, "flow"), draft.unit(name, "power")
    m3h, kw = factor(flow_unit, Kind.FLOW)[0], factor(power_unit, Kind.POWER)[0]
    for state in station.states:
        flow = _cells(state.flow_m3h, state.expected_flow_m3h, m3h)
        table.add_row(label(state.pumps), flow_unit, *flow)
        unit = power_unit + (" by head" if state.power_from == "head" else "")
        table.add_row("", unit, *_cells(state.power_kw, state.expected_power_kw, kw))
        for at in state.at_speeds:
            speed = f"  at {100 * sum(at.speeds) / len(at.speeds):.3g}% speed"
            table.add_row(speed, flow_unit, *_cells(at.flow_m3h, None, m3h))
            table.add_row("", unit, *_cells(at.power_kw, None, kw))
    return table


def _cells(figure: Figure | None, expected: float | None, per_unit: float) -> list[str]:
    old = "" if expected is None else rounded(expected / per_unit)
    if not figure:
        return ["none", "", "", old]
    value, low, high = (rounded(x / per_unit) for x in (figure.value, figure.low, figure.high))
    return [value, f"{low} to {high}", f"{figure.hours:.0f}", old]
