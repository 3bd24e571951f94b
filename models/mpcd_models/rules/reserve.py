from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class TankLimit:
    """Narrower than the tank's band, from `from_s` to `until_s` inclusive. They may be equal."""

    tank: int
    from_s: int
    until_s: int
    min_m3: float = -np.inf
    max_m3: float = np.inf
