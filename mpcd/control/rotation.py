"""Level setpoints that belong to a duty and an assist, which the PLC gives to its pumps in turn.

mpcd then chooses only how many pumps run. The rest of the controller goes on naming pumps, so each
stage is taken to have the pump that runs for it or, failing that, the one that has rested longest.
A pump with level setpoints of its own is the case of one pump and one stage.
"""

import math
from collections.abc import Iterator, Mapping, Set
from dataclasses import replace

import numpy as np

from mpcd.control.guard.run_log import RunLog
from mpcd.readings import Reading
from mpcd.site.site import Site
from mpcd_models.correction import scaled
from mpcd_models.plant import State, Station
from mpcd_models.problem import Hold, Problem

_Settings = Mapping[str, float]


class Rotation:
    def __init__(self, site: Site, runs: RunLog) -> None:
        self._rotas, self._runs = site.file.rotas, runs
        self.rotating = {pump for pumps in self._rotas if len(pumps) > 1 for pump in pumps}

    def _turns(self, present: _Settings, out: Set[str]) -> Iterator[tuple[list[str], list[str]]]:
        """Each rota's pumps in the order in which they are needed, and its stages."""

        def place(pump: str) -> tuple[bool, bool, float]:
            return not present.get(pump), pump in out, self._runs.switched_s.get(pump, -math.inf)

        return ((sorted(pumps, key=place), stages) for pumps, stages in self._rotas.items())

    def stage_of(self, present: _Settings, out: Set[str]) -> dict[str, str]:
        """The stage that each pump serves. A standby pump has the last."""
        return {
            pump: stages[min(i, len(stages) - 1)]
            for pumps, stages in self._turns(present, out)
            for i, pump in enumerate(pumps)
        }

    def in_turn(self, wanted: _Settings, present: _Settings, out: Set[str]) -> dict[str, float]:
        """Settings that run as many pumps of each rota as are wanted: those whose turn it is."""
        settings = dict(wanted)
        for pumps, stages in (own for own in self._turns(present, out) if len(own[0]) > 1):
            count = min(sum(wanted.get(pump, present[pump]) > 0 for pump in pumps), len(stages))
            settings |= {pump: float(i < count) for i, pump in enumerate(pumps)}
        return settings

    def stopped_first(self, out: Set[str], present: _Settings) -> set[str]:
        """The pumps to keep off: as many of each rota as are `out`, stopped ones first.

        No level setpoint can make the PLC change one pump for another.
        """
        chosen = set(out)
        for pumps in map(set, self._rotas):
            ranked = sorted(pumps, key=lambda pump: (present.get(pump, 0), pump not in out, pump))
            chosen = chosen - pumps | {*ranked[: len(pumps & out)]}
        return chosen

    def of_stages(self, changes: _Settings, present: _Settings) -> dict[str, float]:
        """Whether each stage is on after these changes, in the rotas that they touch."""
        settings = {**present, **changes}
        return {
            stage: float(i < sum(settings[pump] > 0 for pump in pumps))
            for pumps, stages in self._rotas.items()
            if not changes.keys().isdisjoint(pumps) and settings.keys() >= set(pumps)
            for i, stage in enumerate(stages)
        }

    def by_stage(self, reading: Reading) -> Reading:
        """The reading with the statuses of stages in place of those of pumps."""
        unavailable: dict[str, str] = {}
        for pumps, stages in self._rotas.items():
            whys = [reading.unavailable[pump] for pump in pumps if pump in reading.unavailable]
            unavailable |= dict(zip(stages[len(pumps) - len(whys) :], whys, strict=False))
        settings = self.of_stages(reading.settings, {})
        return replace(reading, settings=settings, unavailable=unavailable)

    def in_force(
        self, commanded: _Settings, pending: Mapping[str, bool], reading: Reading
    ) -> dict[str, float]:
        """What pumps are to do: what they do now, unless a switch is `pending` for their stage."""
        shown, settings = reading.settings, dict(commanded)
        for pumps, stages in self._turns(shown, reading.unavailable.keys()):
            if shown.keys() >= set(pumps):
                on = self.of_stages({pump: shown[pump] for pump in pumps}, {})
                count = sum(bool(pending.get(stage, on[stage])) for stage in stages)
                own = {pump: (shown[pump] or 1.0) * (i < count) for i, pump in enumerate(pumps)}
                settings |= {pump: own[pump] for pump in pumps if pump in commanded}
        return settings


def as_rotated(site: Site, problem: Problem) -> Problem:
    """The problem where the PLC chooses the pumps: states with equally many pumps have their mean
    flow and power, and the pumps beyond the last stage are held off."""
    rotas = {pumps: stages for pumps, stages in site.file.rotas.items() if len(pumps) > 1}
    holds, running = list(problem.holds), problem.past.running if problem.past else frozenset()
    for pumps, stages in rotas.items():
        held = {hold.link: hold.setting for hold in holds if hold.from_s <= 0}
        spare = sorted(pumps, key=lambda pump: (held.get(pump, 0.5), pump in running))
        holds += [Hold(p, 0.0, 0, problem.duration_s) for p in spare[: len(pumps) - len(stages)]]

    def to_mean(station: Station, state: State) -> tuple[float, float]:
        if not any(state.pumps <= set(pumps) for pumps in rotas) or not state.pumps:
            return 1.0, 1.0
        alike = [s for g in station.groups for s in g.states if len(s.pumps) == len(state.pumps)]
        flow_m3h, power_kw = np.mean([(s.flow_m3h, s.power_kw) for s in alike], axis=0).tolist()
        return flow_m3h / state.flow_m3h, power_kw / state.power_kw if state.power_kw else 1.0

    plant = scaled(problem.plant, to_mean) if rotas and not problem.hydraulics else problem.plant
    return replace(problem, plant=plant, holds=tuple(holds)) if rotas else problem
