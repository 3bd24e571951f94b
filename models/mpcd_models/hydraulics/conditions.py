"""Changing an open model to fit a problem: its time, demand, levels and pumps."""

from collections.abc import Callable
from functools import partial

import numpy as np
from epanet import toolkit as en

from mpcd_models.hydraulics import controls, toolkit
from mpcd_models.hydraulics.network import Hydraulics, Network
from mpcd_models.hydraulics.toolkit import Handle, indexes
from mpcd_models.profile import DAY_S, Profile

DEPTH_M = 20.0
"""How far a bottomless tank reaches below its floor."""


def set_time(handle: Handle, hydraulics: Hydraulics, duration_s: int) -> None:
    network, offset_s = hydraulics.network, hydraulics.offset_s
    en.settimeparam(handle, en.DURATION, duration_s)
    if offset_s is None:
        return
    en.settimeparam(handle, en.PATTERNSTART, network.pattern_start_s + offset_s)
    en.settimeparam(handle, en.STARTTIME, (network.clock_s + offset_s) % DAY_S)
    replaced, timers = calendar_timers(handle, hydraulics, duration_s)
    for control in sorted(replaced, reverse=True):
        en.deletecontrol(handle, control)
    for second, link, setting in timers:
        en.addcontrol(handle, en.TIMER, link, setting, 0, second)


def calendar_timers(
    handle: Handle, hydraulics: Hydraulics, duration_s: int
) -> tuple[set[int], list[tuple[int, int, float]]]:
    """Controls on the time since the model's start repeat with it.

    Returns those controls, and the (second, link, setting) that take their place, in order.
    """
    if (offset_s := hydraulics.offset_s) is None:
        return set(), []
    period_s, replaced, timers = max(hydraulics.network.duration_s, DAY_S), set(), []
    for i in controls.in_force(handle, en.CONTROLCOUNT):
        kind, link, setting, _, second = en.getcontrol(handle, i)
        if kind == en.TIMER:
            replaced.add(i)
            first_s = (int(second) - offset_s) % period_s - period_s
            repeats = range(first_s, duration_s, period_s) if second < period_s else ()
            timers += [(at_s, i, link, setting) for at_s in repeats]
    return replaced, [(max(at_s, 0), link, setting) for at_s, _, link, setting in sorted(timers)]


def set_demand(
    handle: Handle, hydraulics: Hydraulics, demand_m3h: Profile, duration_s: int
) -> None:
    """Scale each zone's demands, period by period, so that they add up to `demand_m3h`."""
    network, offset_s = hydraulics.network, hydraulics.offset_s or 0
    model = network.demand_m3h(offset_s, duration_s)
    wanted = demand_m3h.mean_over(model.edges_s)
    scale = np.divide(wanted, model.values, out=np.ones_like(wanted), where=model.values > 0)
    periods = network.periods(offset_s, duration_s)[1]
    for z, junctions in enumerate(network.zone_junctions):
        if np.allclose(scale[:, z], 1, rtol=1e-9):
            continue
        copies: dict[int, int] = {}
        for junction in junctions:
            for demand, base, index in toolkit.demands(handle, junction):
                if base > 0 and index not in copies:
                    factors = np.take(toolkit.pattern(handle, index), periods, mode="wrap")
                    scaled = np.roll(factors * scale[:, z], periods[0])
                    copies[index] = toolkit.add_pattern(handle, f"~mpcd{z}.{index}", scaled)
                if base > 0:
                    en.setdemandpattern(handle, junction, demand, copies[index])


def set_pump_strength(handle: Handle, hydraulics: Hydraulics) -> None:
    for name, strength in hydraulics.pump_strength.items():
        pump = hydraulics.network.links[name]
        if index := en.getlinkvalue(handle, pump, en.PUMP_HCURVE):
            points = toolkit.curve(handle, index) * [[strength], [1]]
            en.setheadcurveindex(handle, pump, toolkit.add_curve(handle, f"~mpcd{pump}", points))
        else:
            power = en.getlinkvalue(handle, pump, en.PUMP_POWER)
            en.setlinkvalue(handle, pump, en.PUMP_POWER, power * strength)


def set_power_ratio(handle: Handle, hydraulics: Hydraulics) -> None:
    for name, ratio in hydraulics.power_ratio.items():
        pump = hydraulics.network.links[name]
        points = np.array([[1.0], [en.getoption(handle, en.GLOBALEFFIC)]])
        if index := en.getlinkvalue(handle, pump, en.PUMP_ECURVE):
            points = toolkit.curve(handle, index)
        curve = toolkit.add_curve(handle, f"~mpcd-e{pump}", points * np.c_[[1, 1 / ratio]])
        en.setlinkvalue(handle, pump, en.PUMP_ECURVE, curve)


def scale_area(handle: Handle, node: int, factor: float) -> None:
    """Scales a tank's area. In the middle of a run, the caller must then set its level again."""
    if index := en.getnodevalue(handle, node, en.VOLCURVE):
        name = f"~mpcd.a{en.getcount(handle, en.CURVECOUNT)}"
        curve = toolkit.add_curve(handle, name, toolkit.curve(handle, index) * [[1], [factor]])
        en.setnodevalue(handle, node, en.VOLCURVE, curve)
    else:
        diameter = en.getnodevalue(handle, node, en.TANKDIAM)
        en.setnodevalue(handle, node, en.TANKDIAM, diameter * factor**0.5)


def take_over(handle: Handle, network: Network) -> None:
    """Remove the controls, rules and speed patterns of the scheduled links."""
    replaced, rules = controls.taken_over(handle, network.scheduled_indexes)
    for control in sorted(replaced, reverse=True):
        en.deletecontrol(handle, control)
    for rule in sorted(rules, reverse=True):
        en.deleterule(handle, rule)
    for pump in network.pumps:
        en.setlinkvalue(handle, network.links[pump.name], en.LINKPATTERN, 0)


def suspend_own_controls(handle: Handle, network: Network) -> Callable[[], None]:
    """As `take_over`, but returns the way to undo it.

    A proof cannot use this: while any rule exists, even a disabled one, EPANET moves the tanks on
    in rule steps, which the exported model would not.
    """
    replaced, rules = controls.taken_over(handle, network.scheduled_indexes)
    pumps = [network.links[pump.name] for pump in network.pumps]
    patterns = [en.getlinkvalue(handle, pump, en.LINKPATTERN) for pump in pumps]

    def enable(on: bool) -> None:
        for control in replaced:
            en.setcontrolenabled(handle, control, int(on))
        for rule in rules:
            en.setruleenabled(handle, rule, int(on))
        for pump, pattern in zip(pumps, patterns, strict=True):
            en.setlinkvalue(handle, pump, en.LINKPATTERN, pattern * on)

    enable(False)
    return lambda: enable(True)


def pin(handle: Handle, link: int, setting: float) -> Callable[[], None]:
    """Keep the own controls from moving one link off `setting`; returns the way to undo it.

    Rules stay in force, since they may operate other links too.
    """
    undo: list[Callable[[], object]] = []
    for control in controls.taken_over(handle, {link})[0]:
        en.setcontrolenabled(handle, control, 0)
        undo.append(partial(en.setcontrolenabled, handle, control, 1))
    status = {0.0: en.R_IS_CLOSED, 1.0: en.R_IS_OPEN}.get(setting)
    pinned = (status, en.MISSING) if status else (-1, setting)
    for rule in indexes(handle, en.RULECOUNT):
        _, thens, elses, _ = en.getrule(handle, rule)
        for get, put, count in (
            (en.getthenaction, en.setthenaction, thens),
            (en.getelseaction, en.setelseaction, elses),
        ):
            for i in range(1, count + 1):
                if (action := get(handle, rule, i))[0] == link:
                    put(handle, rule, i, link, *pinned)
                    undo.append(partial(put, handle, rule, i, *action))
    if en.getlinktype(handle, link) == en.PUMP:
        pattern = en.getlinkvalue(handle, link, en.LINKPATTERN)
        en.setlinkvalue(handle, link, en.LINKPATTERN, 0)
        undo.append(partial(en.setlinkvalue, handle, link, en.LINKPATTERN, pattern))

    def unpin() -> None:
        for step in undo:
            step()

    return unpin


def make_bottomless(handle: Handle, hydraulics: Hydraulics) -> None:
    """Deepens the tanks, so that a run shows how much water was lacking below each floor."""
    network, depth = hydraulics.network, DEPTH_M / toolkit.metres_per_unit(handle)
    # A rule measures levels from the tank's bottom, so that must not move.
    in_rules = {
        index
        for rule in indexes(handle, en.RULECOUNT)
        for _, what, index, *_ in controls.premises(handle, rule)
        if what == en.R_NODE
    }
    for tank in network.tanks:
        node = network.nodes[tank.name]
        if node in in_rules or tank.name in hydraulics.may_empty:
            continue
        bottom, level, top, diameter, index = (
            en.getnodevalue(handle, node, what)
            for what in (en.ELEVATION, en.TANKLEVEL, en.MAXLEVEL, en.TANKDIAM, en.VOLCURVE)
        )
        name = ""
        if index:
            levels, volumes = toolkit.curve(handle, index)
            below = (levels[0] + depth) * np.diff(volumes)[0] / np.diff(levels)[0]
            points = [np.r_[0, levels + depth], np.r_[0, volumes - volumes[0] + below]]
            points[0][-1] += 1e-9  # so that rounding cannot put the top beyond the curve
            toolkit.add_curve(handle, name := f"~mpcd.t{node}", np.array(points))
        en.settankdata(
            handle, node, bottom - depth, level + depth, 0, top + depth, diameter, 0, name
        )
