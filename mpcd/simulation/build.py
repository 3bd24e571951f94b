"""The simulated plant for a problem, true to the site's figures or deliberately off them."""

from dataclasses import replace

from mpcd.control.clock import Clock
from mpcd.simulation.plant import SimulatedPlant, TablePlant
from mpcd.site.site import Site
from mpcd_models.correction import scaled
from mpcd_models.errors import InputError
from mpcd_models.problem import Problem
from mpcd_models.profile import Profile


def simulated_plant(
    site: Site, problem: Problem, clock: Clock, remember: bool = True
) -> SimulatedPlant:
    """The site's plant. Without `remember` a model's uses no more memory, but has no history."""
    plant: SimulatedPlant
    if problem.hydraulics:
        from mpcd.simulation.network import NetworkPlant  # other sites need no EPANET

        plant = NetworkPlant(problem, clock, site.control.sample, remember)
    else:
        plant = TablePlant(problem, clock, site.control.sample)
    plant.steer_by(site.file.setpoint_limits)
    return plant


def with_overrides(site: Site, problem: Problem, has_draws: bool) -> Problem:
    """The problem with the overrides' cells out and their extra demand drawn.

    A measured demand `has_draws` of its own, so nothing is added to it.
    """
    told = site.override_rules(problem.start, problem.duration_s)
    demand_m3h = problem.demand_m3h if has_draws else told.with_extra_demand(problem.demand_m3h)
    return replace(problem, demand_m3h=demand_m3h, area_shares=told.area_shares())


def check_mismatch(demand: float, pumps: float) -> None:
    for flag, factor in (("--plant-demand", demand), ("--plant-pumps", pumps)):
        if not 0.1 <= factor <= 10:
            raise InputError(f"{flag}: is a factor from 0.1 to 10, such as 1.1")


def with_mismatch(problem: Problem, demand: float, pumps: float) -> Problem:
    """The problem with its demand and its pumps' flows multiplied by these factors."""
    profile, plant = problem.demand_m3h, problem.plant
    problem = replace(problem, demand_m3h=Profile(profile.edges_s, profile.values * demand))
    if pumps == 1:
        return problem
    if problem.hydraulics:
        weak = replace(problem.hydraulics, pump_strength=dict.fromkeys(plant.pumps, pumps))
        return replace(problem, hydraulics=weak)
    return replace(problem, plant=scaled(plant, lambda *_: (pumps, 1)))
