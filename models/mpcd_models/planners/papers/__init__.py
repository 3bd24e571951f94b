"""The methods of published papers. They share the default method's plant, model and judging."""

from mpcd_models.problem import Problem

MOST_GROUPS, MOST_CHOICES = 20, 2000
"""A site with so many groups of pumps, and so many groups times steps, is a city."""


def too_large(problem: Problem) -> str | None:
    """The objection of the methods that cannot plan a city."""
    groups = 0 if problem.hydraulics else len(problem.plant.groups)
    large = groups >= MOST_GROUPS and groups * len(problem.step_hours) >= MOST_CHOICES
    return "cannot plan so many pumps over so many steps" if large else None
