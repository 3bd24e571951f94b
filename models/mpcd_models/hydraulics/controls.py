"""The model's own controls and rules, and which links a schedule takes over from them."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Set
from dataclasses import dataclass

from epanet import toolkit as en

from mpcd_models.hydraulics.toolkit import Handle, indexes, pattern


@dataclass(frozen=True)
class Action:
    link: int
    opens: bool | None
    """None for an action that gives a valve a setting."""
    trigger: Hashable
    """Equal for actions that happen together."""
    protective: bool
    """Set off by a pressure, a flow or another link, not by a tank's level or the time."""
    rule: int = 0
    control: int = 0
    speed: float = 0.0
    """The speed that the action gives a pump. EPANET opens a pump at speed 1."""


def in_force(handle: Handle, count: int) -> Iterator[int]:
    """The controls, or the rules, that are not disabled."""
    ask = en.getcontrolenabled if count == en.CONTROLCOUNT else en.getruleenabled
    enabled = en.intArray(1)
    for i in indexes(handle, count):
        ask(handle, i, enabled)
        if enabled[0]:
            yield i


def actions(handle: Handle) -> Iterator[Action]:
    for i in in_force(handle, en.CONTROLCOUNT):
        kind, link, setting, node, level = en.getcontrol(handle, i)
        opens = {en.SET_OPEN: True, en.SET_CLOSED: False}.get(setting)
        if opens is None and en.getlinktype(handle, link) <= en.PUMP:
            opens = setting > 0
        protective = bool(node) and en.getnodetype(handle, node) == en.JUNCTION
        speed = 1.0 if setting == en.SET_OPEN else max(setting, 0.0)
        yield Action(link, opens, (kind, node, level), protective, control=i, speed=speed)
    for i in in_force(handle, en.RULECOUNT):
        _, thens, elses, _ = en.getrule(handle, i)
        conditions = tuple(premises(handle, i))
        protective = any(
            what == en.R_LINK or (what == en.R_NODE and en.getnodetype(handle, index) != en.TANK)
            for _, what, index, *_ in conditions
        )
        for get, count in ((en.getthenaction, thens), (en.getelseaction, elses)):
            for link, status, setting in (get(handle, i, j + 1) for j in range(count)):
                opens = {en.R_IS_OPEN: True, en.R_IS_CLOSED: False}.get(status)
                if opens is None and en.getlinktype(handle, link) <= en.PUMP:
                    opens = setting > 0
                speed = 1.0 if status == en.R_IS_OPEN else max(setting, 0.0)
                yield Action(link, opens, (conditions, get), protective, rule=i, speed=speed)


def pump_speeds(handle: Handle, pump: int, known: Iterable[Action]) -> tuple[float, float]:
    """The slowest and the fastest speed that a pump's pattern, controls and rules give it.

    Its first speed counts only where none of them starts it. Of two controls with the same
    trigger the later stands.
    """
    given = [*{a.trigger: a.speed for a in known if a.link == pump}.values()]
    if index := en.getlinkvalue(handle, pump, en.LINKPATTERN):
        given += pattern(handle, index)
    speeds = [s for s in given if s > 0] or [en.getlinkvalue(handle, pump, en.INITSETTING) or 1.0]
    return min(speeds), max(speeds)


def _by_link(handle: Handle) -> dict[int, list[Action]]:
    by_link: dict[int, list[Action]] = defaultdict(list)
    for action in actions(handle):
        by_link[action.link].append(action)
    return by_link


def level_controls(handle: Handle) -> Iterator[tuple[int, int, float, float]]:
    """Each link that opens below one level of a node and closes above another: the link, the node
    and those levels, in the model's own unit."""
    for link, own in _by_link(handle).items():
        triggers = {a.opens: en.getcontrol(handle, a.control) for a in own if a.control}
        if len(own) == 2 and triggers.keys() == {True, False}:
            (below, *_, node, low), (above, *_, same, high) = triggers[True], triggers[False]
            if (below, above, node) == (en.LOWLEVEL, en.HILEVEL, same):
                yield link, node, low, high


def premises(handle: Handle, rule: int) -> Iterator[tuple[int, ...]]:
    for i in range(en.getrule(handle, rule)[0]):
        yield tuple(en.getpremise(handle, rule, i + 1))


def scheduled_valves(handle: Handle, pumps: Set[int]) -> dict[int, tuple[int | None, bool]]:
    """The valves to schedule, each with the pump it follows and whether it opens with that pump.

    A valve goes with a pump whose controls have the very same triggers. One that levels or the
    clock both open and close is a decision of its own. Regulating and protective valves keep
    their controls, unless they share a rule with a pump.
    """
    by_link = _by_link(handle)
    moves = {link: {a.trigger: a.opens for a in own} for link, own in by_link.items()}
    switched = [
        link
        for link, own in by_link.items()
        if link not in pumps and all(action.opens is not None for action in own)
    ]
    valves: dict[int, tuple[int | None, bool]] = {}
    for link in switched:
        opposite = {trigger: not opens for trigger, opens in moves[link].items()}
        leaders = [pump for pump in sorted(pumps) if moves.get(pump) in (moves[link], opposite)]
        both_ways = len({action.opens for action in by_link[link]}) == 2
        if leaders and both_ways:
            valves[link] = leaders[0], moves[leaders[0]] == moves[link]
        elif both_ways and not any(action.protective for action in by_link[link]):
            valves[link] = None, True
    while True:
        lost = {a.rule for link in (*pumps, *valves) for a in by_link[link] if a.rule}
        more = [k for k in switched if k not in valves and any(a.rule in lost for a in by_link[k])]
        if not more:
            return dict(sorted(valves.items()))
        valves |= dict.fromkeys(more, (None, True))


def taken_over(handle: Handle, scheduled: Collection[int]) -> tuple[set[int], set[int]]:
    """The controls and the rules that a schedule replaces."""
    replaced = [action for action in actions(handle) if action.link in scheduled]
    return {a.control for a in replaced} - {0}, {a.rule for a in replaced} - {0}
