"""Opening a model in the EPANET toolkit, and the toolkit's units."""

import ctypes
import os
import re
import warnings
from collections.abc import Iterator, Set
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from epanet import toolkit as en

from mpcd_models.errors import InputError
from mpcd_models.profile import Floats

Handle = Any

FOOT_M = 0.3048
_GALLON_M3 = 0.003785411784
_M3H = {
    en.CFS: FOOT_M**3 * 3600,
    en.GPM: _GALLON_M3 * 60,
    en.MGD: _GALLON_M3 * 1e6 / 24,
    en.IMGD: 4546.09 / 24,
    en.AFD: 43560 * FOOT_M**3 / 24,
    en.LPS: 3.6,
    en.LPM: 0.06,
    en.MLD: 1000 / 24,
    en.CMH: 1.0,
    en.CMD: 1 / 24,
    en.CMS: 3600.0,
}

_LIBRARY = ctypes.CDLL(en._toolkit.__file__)

# The toolkit warns, with this one word, of what the evaluator reports in full.
warnings.filterwarnings("ignore", "WARNING$")


class HydraulicError(InputError):
    """EPANET cannot solve the network."""


def m3h_per_flow_unit(handle: Handle) -> float:
    return _M3H[en.getflowunits(handle)]


def metres_per_unit(handle: Handle) -> float:
    return FOOT_M if en.getflowunits(handle) <= en.AFD else 1.0


def seconds_to_event(handle: Handle) -> int:
    """After a solve: until a tank fills or empties or a control acts, and at most a time step."""
    event, seconds, element = ctypes.c_int(), ctypes.c_long(), ctypes.c_int()
    # The wrapper has no way to pass a pointer to a long.
    _LIBRARY.EN_timetonextevent(
        ctypes.c_void_p(int(handle)), *map(ctypes.byref, (event, seconds, element))
    )
    return seconds.value


def indexes(handle: Handle, count: int) -> range:
    return range(1, en.getcount(handle, count) + 1)


def neighbours(handle: Handle, without: Set[int]) -> dict[int, set[int]]:
    """For each node, those that are one link away, leaving some links out."""
    found = {node: set[int]() for node in indexes(handle, en.NODECOUNT)}
    for link in set(indexes(handle, en.LINKCOUNT)) - without:
        a, b = en.getlinknodes(handle, link)
        found[a].add(b)
        found[b].add(a)
    return found


def pattern(handle: Handle, index: float) -> tuple[float, ...]:
    """A pattern's factors. Index 0 stands for no pattern."""
    periods = range(1, en.getpatternlen(handle, int(index)) + 1) if index else ()
    return tuple(en.getpatternvalue(handle, int(index), i) for i in periods) or (1.0,)


def demands(handle: Handle, node: int) -> Iterator[tuple[int, float, int]]:
    """Each demand's number, base and pattern."""
    for i in range(1, en.getnumdemands(handle, node) + 1):
        index = en.getdemandpattern(handle, node, i) or int(en.getoption(handle, en.DEMANDPATTERN))
        yield i, en.getbasedemand(handle, node, i), index


def source_strength(handle: Handle, node: int) -> float:
    """The strength of a node's quality source; 0 if it has none."""
    with suppress(Exception):  # the toolkit raises nothing narrower
        return float(en.getnodevalue(handle, node, en.SOURCEQUAL))
    return 0.0


def curve(handle: Handle, index: float) -> Floats:
    """A curve's points, as a row of x and a row of y."""
    points = range(1, en.getcurvelen(handle, int(index)) + 1)
    return np.array([en.getcurvevalue(handle, int(index), i) for i in points]).T


class Doubles:
    """An array that both the toolkit (`pointer`) and numpy (`values`) can use."""

    def __init__(self, values: Floats) -> None:
        self._memory = en.doubleArray(len(values))
        self.pointer = self._memory.cast()
        shared = (ctypes.c_double * len(values)).from_address(int(self.pointer))
        self.values = np.ctypeslib.as_array(shared)
        self.values[:] = values


def add_curve(handle: Handle, name: str, points: Floats) -> int:
    en.addcurve(handle, name)
    index, x, y = en.getcurveindex(handle, name), Doubles(points[0]), Doubles(points[1])
    en.setcurve(handle, index, x.pointer, y.pointer, points.shape[1])
    return int(index)


def add_pattern(handle: Handle, name: str, factors: Floats) -> int:
    en.addpattern(handle, name)
    index, values = en.getpatternindex(handle, name), Doubles(factors)
    en.setpattern(handle, index, values.pointer, len(factors))
    return int(index)


@contextmanager
def _in_memory(content: bytes) -> Iterator[Path]:
    """A file in memory. EPANET reads only files, and control must go on when the disk is full."""
    with os.fdopen(os.memfd_create("epanet"), "wb") as file:
        (path := Path(f"/proc/self/fd/{file.fileno()}")).write_bytes(content)
        yield path


@contextmanager
def opened(inp: bytes, encoding: str) -> Iterator[Handle]:
    handle = en.createproject()
    try:
        with _in_memory(inp) as model:
            try:
                en.open(handle, str(model), os.devnull, "")
                en.openH(handle)
                en.closeH(handle)
            except Exception as error:  # the toolkit raises nothing narrower
                with _in_memory(b"") as report:
                    why = _explain(model, report, encoding)
                raise InputError(why or f"EPANET says: {error}") from None
        en.setreport(handle, "MESSAGES NO")
        en.setstatusreport(handle, en.NO_REPORT)
        yield handle
    finally:
        en.deleteproject(handle)


def _explain(model: Path, report: Path, encoding: str) -> str | None:
    """EPANET's first complaint, which it makes only in a report, with the line that it quotes."""
    handle = en.createproject()
    with suppress(Exception):
        en.open(handle, str(model), str(report), "")
        en.openH(handle)
        en.closeH(handle)
    with suppress(Exception):
        en.close(handle)
    en.deleteproject(handle)
    text = report.read_text(encoding, errors="replace")
    if not (found := re.search(r"^\s*((?:Input )?Error \d+.*?):? *\n(.*)", text, re.MULTILINE)):
        return None
    message, quoted = " ".join(found[1].split()), found[2].split()
    lines = [line.split() for line in model.read_text(encoding, errors="replace").split("\n")]
    section = re.search(r"\[\w+\]", message)
    headings = [[word.upper() for word in line[:1]] for line in lines]
    first = headings.index([section[0]]) if section and [section[0]] in headings else 0
    bare = [" ".join(line).partition(";")[0].split() for line in lines]
    matches = [i for i in range(first, len(lines)) if quoted and quoted in (lines[i], bare[i])]
    if not matches:
        return f"EPANET says: {message}"
    i = matches[-1 if "duplicate" in message.lower() else 0]
    return f"line {i + 1}: EPANET says: {message}: {' '.join(bare[i])[:120]}"
