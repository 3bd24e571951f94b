"""A site file to start from."""

import os
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from mpcd.site.load import load_site
from mpcd.site.placeholder_tags import LOCAL_ENDPOINT, placeholder_tags, quoted
from mpcd_adapters.files import check_new, write_text
from mpcd_models.errors import InputError

EXAMPLE = Path(__file__).parent.parent / "example.toml"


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
        tags=placeholder_tags(site.plant, LOCAL_ENDPOINT),
    )
