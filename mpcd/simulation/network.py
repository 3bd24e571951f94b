"""A simulated plant that is one continuous EPANET run."""

from collections.abc import Mapping

from mpcd.control.clock import Clock
from mpcd.simulation.plant import Present, SimulatedPlant
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.run import Run
from mpcd_models.problem import Problem
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


class NetworkPlant(SimulatedPlant):
    """Local control is the model's own."""

    def __init__(self, problem: Problem, clock: Clock, sample_s: float, remember: bool) -> None:
        super().__init__(problem, clock, sample_s)
        self._project = Project(problem, own_controls=True, keeps_going=True)
        self._run, self._remember = Run(self._project, own_controls=True), remember

    def close(self) -> None:
        self._project.close()

    def _advance(self, until_s: int) -> None:
        self._run.advance(min(until_s, self.problem.duration_s))
        if not self._remember:
            self._run.forget()

    def _present(self) -> Present:
        return self._run.present()

    def _follow(self, settings: Mapping[str, float]) -> None:
        self._run.take_over()
        self._run.hold(self._held)
        self._run.switch([settings[link] for link in self.problem.plant.links])

    def _go_local(self) -> None:
        self._run.hand_back()
        self._run.hold(self._held)

    def _result(self) -> tuple[Schedule, Trajectory]:
        return self._run.result()
