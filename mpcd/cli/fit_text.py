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
        for guess in station.estimated:
            at = f" at {sum(guess.speeds) / len(guess.speeds):.0%}" if guess.speeds else ""
            figure = draft.written(station.name, guess.quantity, guess.value)
            console.print(
                f"  Estimated from {guess.basis}: {label(guess.pumps)}{at}, {figure},"
                f" within about {guess.error_share:.0%}."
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
    headings = "Fitted", "Within", "5% to 95%", "Hours", "Model" if modelled else "Site file"
    figures = (Column(heading, justify="right", no_wrap=True) for heading in headings)
    table = Table("Pumps", "", *figures, "From", box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    name = station.pumps[0] if modelled else station.name
    quantities = {"flow": ("flow_m3h", Kind.FLOW), "power": ("power_kw", Kind.POWER)}
    if station.pumps[0] in draft.site.plant.transfer_valves:
        del quantities["power"]
    for state in station.states:
        rows = {f"  at {sum(at.speeds) / len(at.speeds):.0%}": at for at in state.at_speeds}
        for title, own in ({label(state.pumps): state} | rows).items():
            for quantity, (key, kind) in quantities.items():
                unit, expected = draft.unit(name, quantity), getattr(own, f"expected_{key}", None)
                cells = _cells(getattr(own, key), expected, factor(unit, kind)[0])
                source = getattr(state, f"{quantity}_from")
                table.add_row(title if quantity == "flow" else "", unit, *cells, source)
    return table


def _cells(figure: Figure | None, expected: float | None, per_unit: float) -> list[str]:
    old = "" if expected is None else rounded(expected / per_unit)
    if not figure:
        return ["none", "", "", "", old]
    value, low, high = (rounded(x / per_unit) for x in (figure.value, figure.low, figure.high))
    within = f"{max(figure.error / figure.value, 0.001):.1%}"
    return [value, within, f"{low} to {high}" if low != high else "", f"{figure.hours:.0f}", old]
