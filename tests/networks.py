"""A small made-up EPANET model, and EPANET's own account of any model."""

import re
import time
import warnings
from dataclasses import replace

from epanet import toolkit as en

from mpcd.site.load import load_site

# Two like pumps lift from a river to a low zone; a booster lifts on to a hill.
TOWN = """[TITLE]
Made-up town

[JUNCTIONS]
works 5
centre 15 22 day
foot 15
rise 15
heights 50 8 day

[RESERVOIRS]
river 10

[TANKS]
low 45 3 0.5 6 16 0
hill 80 2 0.3 4 11 0 cone

[PIPES]
main works centre 800 300 120
riser centre low 300 300 120
spur centre foot 200 200 120
climb rise heights 500 200 120
top heights hill 200 200 120

[PUMPS]
A river works HEAD big
B river works HEAD big
C foot rise HEAD small

[CURVES]
big 35 40
small 20 38
cone 0 0
cone 2 160
cone 4 400
fair 10 50
fair 35 78
fair 60 60

[PATTERNS]
day 0.5 0.4 0.4 0.4 0.5 0.8 1.3 1.6 1.5 1.2 1.1 1.1
day 1.1 1.0 1.0 1.0 1.1 1.3 1.5 1.4 1.2 1.0 0.8 0.6
tariff 1 1 1 1 1 1 1 3 3 3 3 3 3 3 3 3 3 3 3 3 3 3 1 1

[CONTROLS]
LINK A OPEN IF NODE low BELOW 3
LINK A CLOSED IF NODE low ABOVE 5.5
LINK B OPEN IF NODE low BELOW 1.5
LINK B CLOSED IF NODE low ABOVE 2.9
LINK C OPEN IF NODE hill BELOW 2
LINK C CLOSED IF NODE hill ABOVE 3.5

[ENERGY]
Global Price 0.1
Global Pattern tariff
Pump A Efficiency fair
Pump B Efficiency fair

[TIMES]
Duration 24
Hydraulic Timestep 0:30

[OPTIONS]
Units LPS
"""

BYPASS = """
[PIPES]
bypass works foot 900 100 120
[CONTROLS]
LINK bypass CLOSED IF NODE low BELOW 3
LINK bypass OPEN IF NODE low ABOVE 5.5
"""

# Friction enough for drives to save.
LONG_MAIN = ("800 300", "2500 250"), ("big 35 40", "big 45 48")
DRIVES = {("pumps", pump, "variable_speed"): True for pump in "AB"}


def write_town(folder, *edits, more="", name="town.inp"):
    text = TOWN + more + "\n[END]\n"
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    (folder / name).write_text(text)
    return folder / name


def day_problem(path, changes=None, **control):
    site = load_site(path, changes).with_control(**control)
    start = site.model_start
    return site.problem(start, 86400, site.model_demand(start, 86400))


def ample():
    """A deadline that never comes, for a search that ends by itself or by its iterations."""
    return 600.0


def within(seconds):
    """A true deadline, for claims that hold wherever a search is stopped."""
    end = time.monotonic() + seconds
    return lambda: end - time.monotonic()


def counted(problem, iterations, seed=0):
    """With a limit on the search's work, so that its result is the same on any machine."""
    return replace(problem, effort=replace(problem.effort, iterations=iterations, seed=seed))


def epanet_cost(path):
    """The total of EPANET's own energy report."""
    handle, report = en.createproject(), path.with_suffix(".rpt")
    with warnings.catch_warnings(action="ignore"):
        en.open(handle, str(path), str(report), str(path.with_suffix(".out")))
        en.setreport(handle, "ENERGY YES")
        en.solveH(handle)
        en.saveH(handle)
        en.report(handle)
    en.deleteproject(handle)
    return float(re.search(r"Total Cost:\s+([\d.]+)", report.read_text("latin-1"))[1])
