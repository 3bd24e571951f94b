"""From the bytes of an .inp file to a `Network`."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from epanet import toolkit as en

from mpcd_models.errors import InputError
from mpcd_models.hydraulics import controls, dialects, toolkit
from mpcd_models.hydraulics.network import Network, Pump, Valve
from mpcd_models.hydraulics.toolkit import Handle, indexes
from mpcd_models.plant import Tank, VolumeCurve, Zone

SWAPPED_DEPTHS = 3
"""A volume curve that reaches so many times its tank's depth may have its columns swapped."""


def read_network(
    data: bytes, encoding: str | None = None, continue_unbalanced: bool = False
) -> Network:
    """Reads an EPANET model. Raises `InputError` if it is broken, or has no pump or no tank.

    Args:
        data: The bytes of the .inp file.
        encoding: The file's code page. By default it is UTF-8, or else guessed.
        continue_unbalanced: Whether to go on where the file tells EPANET to halt.
    """
    data, code_page = dialects.as_bytes(data, encoding)
    inp, notes = dialects.standard(data, continue_unbalanced)
    with toolkit.opened(inp, code_page) as handle:
        network = _describe(handle, inp, code_page)
    foreign = [name for name in (*network.nodes, *network.links) if not name.isascii()]
    if foreign and code_page != "utf-8" and not encoding:
        mend = "if that is wrong, set network.encoding or save it as UTF-8"
        notes.append(f'ids such as "{foreign[0]}" are read as {code_page}; {mend}')
    return replace(network, notes=tuple(notes))


def _describe(handle: Handle, inp: bytes, encoding: str) -> Network:
    def text(toolkit_id: str) -> str:
        raw = toolkit_id.encode(errors="surrogateescape")
        # An id may be UTF-8 although a comment elsewhere in the file is not.
        return toolkit_id if raw.decode(errors="replace") == toolkit_id else raw.decode(encoding)

    node = {i: text(en.getnodeid(handle, i)) for i in indexes(handle, en.NODECOUNT)}
    link = {i: text(en.getlinkid(handle, i)) for i in indexes(handle, en.LINKCOUNT)}
    junctions, reservoirs, stores = (
        [i for i in node if en.getnodetype(handle, i) == kind]
        for kind in (en.JUNCTION, en.RESERVOIR, en.TANK)
    )
    pumps = [i for i in link if en.getlinktype(handle, i) == en.PUMP]
    if not pumps:
        raise InputError("cannot be scheduled: the model has no pump")
    tanks = {i: tank for i in stores if (tank := _tank(handle, i, text)).band_m3 > 0}
    if not tanks:
        raise InputError("cannot be scheduled: the model has no tank, so pumping cannot be moved")

    valves = controls.scheduled_valves(handle, set(pumps))
    scheduled = {*pumps, *valves}
    lost_rules = controls.taken_over(handle, scheduled)[1]
    actions = list(controls.actions(handle))
    others = [action for action in actions if action.link not in scheduled]
    stored = _reaching(handle, [*stores, *reservoirs], {action.link for action in actions})
    zone_of = _zones(handle, list(tanks), set(pumps))
    members = {k: [i for i in junctions if zone_of[i] == k] for k in tanks if zone_of[k] == k}
    metres = toolkit.metres_per_unit(handle)
    return Network(
        inp=inp,
        encoding=encoding,
        tanks=tuple(tanks.values()),
        initial_m3=np.array(
            [
                tank.shape.volume_m3(en.getnodevalue(handle, i, en.TANKLEVEL) * metres)
                for i, tank in tanks.items()
            ]
        ),
        pumps=tuple(
            Pump(
                link[i],
                node[zone_of[suction]],
                node[zone_of[delivery]],
                _prices(handle, i),
                controls.pump_speeds(handle, i, actions),
                boosts=delivery not in stored,
            )
            for i in pumps
            for suction, delivery in [en.getlinknodes(handle, i)]
        ),
        valves=tuple(Valve(link[i], link.get(p or 0), alike) for i, (p, alike) in valves.items()),
        automatic=tuple(dict.fromkeys(link[a.link] for a in others)),
        orphans=tuple(dict.fromkeys(link[a.link] for a in others if a.rule in lost_rules)),
        reservoirs=tuple(node[i] for i in reservoirs),
        nodes={name: i for i, name in node.items()},
        links={name: i for i, name in link.items()},
        customers=tuple(
            node[i]
            for i in junctions
            if any(b > 0 for _, b, _ in toolkit.demands(handle, i))
            or en.getnodevalue(handle, i, en.EMITTER)
        ),
        zones=tuple(
            Zone(node[k], tuple(node[i] for i in tanks if zone_of[i] == k)) for k in members
        ),
        zone_junctions=tuple(map(tuple, members.values())),
        zone_loads=tuple(_loads(handle, inside) for inside in members.values()),
        duration_s=en.gettimeparam(handle, en.DURATION),
        clock_s=en.gettimeparam(handle, en.STARTTIME),
        pattern_start_s=en.gettimeparam(handle, en.PATTERNSTART),
        pattern_step_s=en.gettimeparam(handle, en.PATTERNSTEP),
        hydraulic_step_s=en.gettimeparam(handle, en.HYDSTEP),
        chlorine_mg_l=_chlorine_mg_l(handle),
        decays=any(en.getlinkvalue(handle, i, k) < 0 for i in link for k in (en.KBULK, en.KWALL)),
        level_controls={
            link[i]: (list(tanks).index(k), volume_m3(low * metres), volume_m3(high * metres))
            for i, k, low, high in controls.level_controls(handle)
            if k in tanks
            for volume_m3 in [tanks[k].shape.volume_m3]
        },
        overflows=frozenset(node[i] for i in tanks if en.getnodevalue(handle, i, en.CANOVERFLOW)),
        demand_pressures_m=_demand_pressures_m(handle),
    )


def _demand_pressures_m(handle: Handle) -> tuple[float, float] | None:
    """The least and the required pressure under PDA. It switches the open model to metres."""
    en.setoption(handle, en.PRESS_UNITS, en.METERS)
    model, least, required, _ = en.getdemandmodel(handle)
    return (least, required) if model == en.PDA else None


def _reaching(handle: Handle, ends: list[int], operated: set[int]) -> set[int]:
    """The nodes from which water can flow to any of `ends`."""
    upstream: dict[int, list[int]] = defaultdict(list)
    for link in indexes(handle, en.LINKCOUNT):
        kind, (a, b) = en.getlinktype(handle, link), en.getlinknodes(handle, link)
        status = en.getlinkvalue(handle, link, en.INITSTATUS)
        if status == en.CLOSED and kind != en.PUMP and link not in operated:
            continue
        upstream[b].append(a)
        regulates = kind in (en.PRV, en.PSV) and status != en.OPEN and link not in operated
        if kind not in (en.PUMP, en.CVPIPE) and not regulates:
            upstream[a].append(b)
    found, pending = set[int](), list(ends)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += upstream[node]
    return found


def _chlorine_mg_l(handle: Handle) -> float | None:
    """The mg/l in one unit of the model's chemical, if that is chlorine and is dosed."""
    kind, name, unit, _ = en.getqualinfo(handle)
    if kind != en.CHEM or not re.match(r"chem|cl|.*chlorine|.*chloramine", name, re.IGNORECASE):
        return None
    dosed = any(
        en.getnodevalue(handle, node, en.INITQUAL) or toolkit.source_strength(handle, node)
        for node in indexes(handle, en.NODECOUNT)
    )
    return (0.001 if unit.lower().startswith("u") else 1.0) if dosed else None


def _tank(handle: Handle, node: int, text: Callable[[str], str]) -> Tank:
    name = text(en.getnodeid(handle, node))
    metres = toolkit.metres_per_unit(handle)
    shape = VolumeCurve.cylinder(en.getnodevalue(handle, node, en.TANKDIAM) * metres)
    low, high = (en.getnodevalue(handle, node, end) * metres for end in (en.MINLEVEL, en.MAXLEVEL))
    if index := en.getnodevalue(handle, node, en.VOLCURVE):
        points = toolkit.curve(handle, index)
        last_level, last_volume = points[:, -1]
        # A tank as thin as a pipe, whose curve goes on far above its top.
        if last_level > max(last_volume, SWAPPED_DEPTHS * high / metres):
            raise InputError(
                f"curve {text(en.getcurveid(handle, int(index)))} gives tank {name} a volume of"
                f" {last_volume:g} at a level of {last_level:g}, so its columns seem swapped;"
                " write each level first, and then its volume"
            )
        levels, volumes = points[:, np.r_[True, np.diff(points[1]) > 0]]
        shape = VolumeCurve(
            tuple((levels * metres).tolist()), tuple((volumes * metres**3).tolist())
        )
    return Tank(name, shape.volume_m3(low), shape.volume_m3(high), shape)


def _prices(handle: Handle, pump: int) -> tuple[float, ...]:
    price = en.getlinkvalue(handle, pump, en.PUMP_ECOST) or en.getoption(handle, en.GLOBALPRICE)
    index = en.getlinkvalue(handle, pump, en.PUMP_EPAT) or en.getoption(handle, en.GLOBALPATTERN)
    return tuple(price * factor for factor in toolkit.pattern(handle, index))


def _zones(handle: Handle, tanks: list[int], pumps: set[int]) -> dict[int, int]:
    """For each node, the first tank (or else node) that it is joined to without passing a pump."""
    neighbours = toolkit.neighbours(handle, without=pumps)
    zone_of: dict[int, int] = {}
    for first in (*tanks, *reversed(indexes(handle, en.NODECOUNT))):
        pending = [first]
        while pending:
            if (node := pending.pop()) not in zone_of:
                zone_of[node] = first
                pending += neighbours[node]
    return zone_of


def _loads(handle: Handle, junctions: list[int]) -> tuple[tuple[float, tuple[float, ...]], ...]:
    """Base demands in m3/h by pattern. Negative ones are supplies, and are left out."""
    m3h = toolkit.m3h_per_flow_unit(handle) * en.getoption(handle, en.DEMANDMULT)
    by_pattern: dict[int, float] = defaultdict(float)
    for junction in junctions:
        for _, base, index in toolkit.demands(handle, junction):
            by_pattern[index] += max(base, 0) * m3h
    return tuple((base, toolkit.pattern(handle, i)) for i, base in by_pattern.items() if base)
