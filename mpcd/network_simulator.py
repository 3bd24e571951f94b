"""A simulated plant that is one continuous EPANET run."""

from collections.abc import Mapping

from mpcd.clock import Clock
from mpcd.readings import Reading
from mpcd.simulator import SimulatedPlant
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.run import Run
from mpcd_models.problem import Problem
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


class NetworkPlant(SimulatedPlant):
    """The model's own controls run the pumps until the first setpoint arrives."""

    def __init__(self, problem: Problem, clock: Clock, remember: bool) -> None:
        super().__init__(problem, clock)
        self._project = Project(problem, own_controls=True, keeps_going=True)
        self._run, self._remember = Run(self._project, own_controls=True), remember

    def close(self) -> None:
        self._project.close()

    def _advance(self) -> None:
        self._run.advance(min(self.elapsed_s, self.problem.duration_s))
        if not self._remember:
            self._run.forget()

    def reading(self) -> Reading:
        self._advance()
        return self._reading(*self._run.present())

    def command(self, settings: Mapping[str, float]) -> None:
        present = self.reading().settings | dict(settings)
        self._run.take_over()
        self._run.switch([present[link] for link in self.problem.plant.links])

    def operation(self) -> tuple[Schedule, Trajectory]:
        self._advance()
        return self._run.result()
