"""A site file drafted from an export of SCADA's records."""

from pathlib import Path
from zoneinfo import ZoneInfo

from jinja2 import Environment, PackageLoader, StrictUndefined

from mpcd.site.placeholder_tags import quoted
from mpcd.studies.fit.survey import survey
from mpcd_adapters.files import check_new, write_text
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.reader import read_samples
from mpcd_adapters.tables.samples import SeriesRequest
from mpcd_models.errors import InputError


def write_draft(export: Path, hints: Hints, out: Path) -> int:
    """Writes a site file to `out`, and returns how many of its lines have a question mark.

    Those stand for what no export can tell, such as a diameter or a price.
    """
    check_new(out)
    found = read_samples(export, ZoneInfo("UTC"), hints, SeriesRequest(sparse=True))
    try:
        seen = survey(found)
    except InputError as error:
        raise InputError(f"{export}: {error}") from None
    templates = Environment(loader=PackageLoader("mpcd"), undefined=StrictUndefined)
    templates.filters["q"] = quoted
    text = templates.get_template("surveyed.toml").render(seen=seen, name=export.stem)
    write_text(out, text)
    return sum('"?' in line for line in text.splitlines())
