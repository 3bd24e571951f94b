"""Water that an EPANET model withholds from customers, or spills. EPANET warns of neither.

withheld <= withheld under the own controls,    spilt <= spilt under the own controls
"""

from collections.abc import Iterator

import numpy as np

from mpcd_models.profile import Floats
from mpcd_models.rules.priorities import Priority, Violation
from mpcd_models.trajectory import Trajectory

KINDS = {
    "delivery": (Priority.SUPPLY, "of demand are not delivered"),
    "overflow": (Priority.DAMAGE, "are spilt"),
}
TOLERANCE_M3, TOLERANCE_SHARE = 0.1, 0.005
"""The own controls switch at any second, so no schedule on a grid can repeat them exactly."""


def excess_m3(run: Trajectory, own_m3: Floats) -> Floats:
    """The m3 withheld and spilt beyond what the own controls lose."""
    return np.maximum(run.lost_m3 - (1 + TOLERANCE_SHARE) * own_m3 - TOLERANCE_M3, 0)


def check(run: Trajectory, own_m3: Floats) -> Iterator[Violation]:
    for i, (kind, (priority, words)) in enumerate(KINDS.items()):
        if excess_m3(run, own_m3)[i]:
            text = (
                f"{run.lost_m3[i]:,.1f} m3 {words}, against {own_m3[i]:,.1f} m3 under own controls"
            )
            losing = run.service.lost_m3h[:, i] > 0 if run.service else [True]
            yield Violation(
                kind, "the network", text, priority, int(run.edges_s[np.argmax(losing)])
            )
