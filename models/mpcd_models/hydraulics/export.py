"""The model's own text, with a schedule written in as time controls."""

import re
from collections.abc import Iterator

from epanet import toolkit as en

from mpcd_models.hydraulics import conditions, controls, toolkit
from mpcd_models.hydraulics.network import Network
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, HOUR_S
from mpcd_models.schedule import Schedule


def scheduled_inp(problem: Problem, schedule: Schedule) -> bytes:
    """The model's file, with `schedule` in place of the controls and rules that it replaces.

    Those are commented out. The text is edited, because the toolkit's writer would round figures.
    """
    hydraulics = hydraulics_of(problem)
    network = hydraulics.network
    with toolkit.opened(network.inp, network.encoding) as handle:
        lost_controls, lost_rules = controls.taken_over(handle, network.scheduled_indexes)
        moved, timers = conditions.calendar_timers(handle, hydraulics, problem.duration_s)
        report_s = en.gettimeparam(handle, en.REPORTSTEP)
        # The toolkit's own ids keep the file's bytes, whatever its encoding.
        ids = {index: en.getlinkid(handle, index) for index in network.links.values()}
    lines = list(_commented_out(network, lost_controls | moved, lost_rules))
    lines += ["[TIMES]", f" Duration {_hours(problem.duration_s)}"]
    if offset_s := hydraulics.offset_s:
        lines.append(f" Pattern Start {_hours(network.pattern_start_s + offset_s)}")
        lines.append(f" Start ClockTime {_hours((network.clock_s + offset_s) % DAY_S)}")
    lines += ["", "[CONTROLS]"]
    for second, index, setting in timers:
        if index not in network.scheduled_indexes:
            status = {en.SET_CLOSED: "CLOSED", en.SET_OPEN: "OPEN"}.get(setting)
            lines.append(_time_control(second, ids[index], status or f"{setting:.10g}"))
    lines.append("; The schedule from mpcd")
    valves = {valve.name for valve in network.valves}
    for second, link, setting in schedule.events():
        if second and not setting and link in valves:
            lines.append("; Opened first, or EPANET would not close it at a full or empty tank")
            lines.append(_time_control(second, ids[network.links[link]], "OPEN"))
        lines.append(_time_control(second, ids[network.links[link]], _action(setting)))
    if offset_s is not None and network.pattern_start_s + offset_s:
        edges_s = network.periods(offset_s, problem.duration_s)[0][1:-1]
        pump = ids[network.scheduled_indexes[0]]
        lines += _steps_at(edges_s[edges_s % report_s > 0].tolist(), pump, network, schedule)
    return "\n".join([*lines, "", "[END]", ""]).encode(errors="surrogateescape")


def _steps_at(seconds: list[int], pump: str, network: Network, schedule: Schedule) -> Iterator[str]:
    """Pairs of controls on the first pump that undo each other, so that EPANET ends a step."""
    if seconds:
        yield "; These pairs change nothing. They make EPANET step on the edges of its patterns"
    for second in seconds:
        setting = schedule.at(second)[network.pumps[0].name]
        yield _time_control(second, pump, _action(setting / 2 or 1.0))
        yield _time_control(second, pump, _action(setting))


def _action(setting: float) -> str:
    return {0.0: "CLOSED", 1.0: "OPEN"}.get(setting) or f"{setting:.10g}"


def _time_control(second: int, link: str, action: str) -> str:
    name = f'"{link}"' if " " in link else link
    clock = f"{second // HOUR_S}:{second // 60 % 60:02}"
    return f" LINK {name} {action} AT TIME {_hours(second)} ; {clock}"


def _commented_out(
    network: Network, lost_controls: set[int], lost_rules: set[int]
) -> Iterator[str]:
    """The lines before [END], with the pumps' speed patterns dropped too."""
    section, control, rule = "", 0, 0
    for line in network.inp.decode(errors="surrogateescape").split("\n"):
        words = line.partition(";")[0].upper().split()
        if words and words[0].startswith("["):
            if (section := words[0]).startswith("[END"):
                return
        elif words and section.startswith("[CONTROL"):
            control += 1
            line = f";{line}" if control in lost_controls else line
        elif words and section.startswith("[RULE"):
            rule += words[0] == "RULE"
            line = f";{line}" if rule in lost_rules else line
        elif words and section.startswith("[PUMP"):
            line = re.sub(r"(?i)^(\s*(?:[^\s;]+\s+){3,}?)PATTERN\s+[^\s;]+", r"\1", line)
        yield line


def _hours(second: int) -> str:
    """EPANET cuts a time down to whole seconds, so a rounding error must not fall short."""
    return str(second // HOUR_S) if second % HOUR_S == 0 else f"{(second + 0.2) / HOUR_S:.5f}"
