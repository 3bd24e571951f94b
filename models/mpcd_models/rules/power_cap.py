from dataclasses import dataclass


@dataclass(frozen=True)
class PowerCap:
    """On these stations together, at every moment from `from_s` until `until_s`."""

    name: str
    stations: tuple[int, ...]
    from_s: int
    until_s: int
    max_kw: float
