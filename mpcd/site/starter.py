"""A site file to start from."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from mpcd.site.load import load_site
from mpcd.site.placeholder_tags import LOCAL_ENDPOINT, placeholder_tags, quoted
from mpcd.site.site import Site
from mpcd_adapters.files import check_new, write_text
from mpcd_models.errors import InputError
from mpcd_models.profile import DAY_S

EXAMPLE = Path(__file__).parent.parent / "example.toml"
RESERVE, LEAST_STARTS = 0.15, 4
"""The share of each tank's depth, and the starts in 24 h, that a site begins with."""


def write_starter(model: Path | None, out: Path) -> None:
    check_new(out)
    write_text(out, _for_model(model, out) if model else EXAMPLE.read_text(encoding="utf-8"))


def _for_model(model: Path, out: Path) -> str:
    if model.suffix.lower() != ".inp":
        raise InputError(f"{model}: is not an EPANET .inp file; name the site file with --out")
    site = load_site(model)
    templates = Environment(loader=PackageLoader("mpcd"), undefined=StrictUndefined)
    return templates.get_template("network.toml").render(
        site=site,
        file=os.path.relpath(model, out.parent),
        quoted=quoted,
        max_starts=_max_starts(site),
        reserves_m=list(_reserves_m(site)),
        tags=placeholder_tags(site, LOCAL_ENDPOINT),
    )


def _max_starts(site: Site) -> int:
    """A limit on starts above what the model's own controls need on any day."""
    run = site.own_controls[1]
    assert run.service
    on = run.running | run.service.dead_head
    started = on[1:] & ~on[:-1]
    days = run.edges_s[1:-1] // DAY_S
    most = max((started[days == day].sum(axis=0).max() for day in np.unique(days)), default=0)
    return max(int(most) + 1, LEAST_STARTS)


def _reserves_m(site: Site) -> Iterator[float]:
    """A least level for each tank, to the centimetre, and well below where the model begins."""
    for tank, first_m3 in zip(site.plant.tanks, site.marks_m3("initial").tolist(), strict=True):
        floor_m, first_m, top_m = map(tank.shape.level_m, (tank.min_m3, first_m3, tank.max_m3))
        reserve_m = min(RESERVE * (top_m - floor_m), max(first_m - floor_m, 0) / 2)
        yield float(np.ceil(100 * (floor_m + reserve_m) - 1e-6)) / 100
