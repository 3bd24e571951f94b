from dataclasses import dataclass


@dataclass(frozen=True)
class SourceCap:
    """On the volume that a source gives from `from_s` until `until_s`."""

    source: int
    from_s: int
    until_s: int
    max_m3: float
