"""Setting up EPANET's quality solver to follow chlorine, water age or one tank's water."""

from epanet import toolkit as en

from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.toolkit import Handle, indexes, source_strength
from mpcd_models.quality.chlorine import Chlorination


def follow_chlorine(project: Project, chlorination: Chlorination) -> float:
    """Returns the mg/l in one of the model's units."""
    handle, network = project.handle, project.network
    if not (mg_l := network.chlorine_mg_l):
        _follow(handle, en.CHEM)
        mg_l = 1.0
    if chlorination.initial_mg_l is not None:
        for node in indexes(handle, en.NODECOUNT):
            # A reservoir's initial value is what it supplies for ever.
            if en.getnodetype(handle, node) != en.RESERVOIR:
                en.setnodevalue(handle, node, en.INITQUAL, chlorination.initial_mg_l / mg_l)
    for name, initial_mg_l in chlorination.initial_at_mg_l.items():
        en.setnodevalue(handle, network.nodes[name], en.INITQUAL, initial_mg_l / mg_l)
    inlets = [en.getlinknodes(handle, pump)[0] for pump in project.pumps]
    doses = [
        *((node, chlorination.pump_dose_mg_l) for node in inlets),
        *((network.nodes[name], chlorination.source_dose_mg_l) for name in network.reservoirs),
        *((network.nodes[name], dose) for name, dose in chlorination.doses_mg_l.items()),
    ]
    for node, dose_mg_l in doses:
        if dose_mg_l is not None:
            _dose(handle, node, dose_mg_l / mg_l)
    _set_decay(project, chlorination)
    return mg_l


def follow_age(project: Project) -> None:
    _follow(project.handle, en.AGE)


def follow_tank(project: Project, k: int) -> None:
    """The percentage of the water that has been in that tank."""
    _follow(project.handle, en.TRACE, en.getnodeid(project.handle, int(project.tanks[k])))


def _follow(handle: Handle, what: int, traced: str = "") -> None:
    """Sets what the solver follows, and clears the model's own sources and initial values."""
    en.setqualtype(handle, what, "Chlorine", "mg/L", traced)
    for node in indexes(handle, en.NODECOUNT):
        en.setnodevalue(handle, node, en.INITQUAL, 0)
        if source_strength(handle, node):
            en.setnodevalue(handle, node, en.SOURCEQUAL, 0)


def _dose(handle: Handle, node: int, amount: float) -> None:
    """A reservoir gets a concentration, since a set point would add only the difference."""
    is_reservoir = en.getnodetype(handle, node) == en.RESERVOIR
    en.setnodevalue(handle, node, en.SOURCEQUAL, amount)
    en.setnodevalue(handle, node, en.SOURCETYPE, en.CONCEN if is_reservoir else en.SETPOINT)
    en.setnodevalue(handle, node, en.SOURCEPAT, 0)
    if is_reservoir:
        en.setnodevalue(handle, node, en.INITQUAL, amount)


def _set_decay(project: Project, chlorination: Chlorination) -> None:
    handle = project.handle
    pipes = [i for i in indexes(handle, en.LINKCOUNT) if en.getlinktype(handle, i) <= en.PIPE]
    if (bulk := chlorination.bulk_decay_per_day) is not None:
        for option, value in ((en.BULKORDER, 1), (en.TANKORDER, 1), (en.CONCENLIMIT, 0)):
            en.setoption(handle, option, value)
        for pipe in pipes:
            en.setlinkvalue(handle, pipe, en.KBULK, -bulk)
        for tank in project.tanks.tolist():
            en.setnodevalue(handle, tank, en.TANK_KBULK, -bulk)
    if (wall := chlorination.wall_decay_m_per_day) is not None:
        en.setoption(handle, en.WALLORDER, 1)
        for pipe in pipes:
            en.setlinkvalue(handle, pipe, en.KWALL, -wall / project.metres)
