"""From a file to a `Sheet`, whatever its format."""

from dataclasses import replace
from pathlib import Path

from mpcd_adapters.files import naming, read_text
from mpcd_adapters.sheets.eeco import read_eeco
from mpcd_adapters.sheets.sheet import Sheet
from mpcd_adapters.sheets.urdb import read_urdb

LIMIT_MB = 1


def read_sheet(path: Path) -> Sheet:
    """A tariff from a rate of the URDB in JSON, or from an eeco sheet in CSV."""
    text = read_text(path, LIMIT_MB)
    with naming(path):
        sheet = read_urdb(text) if text.lstrip().startswith(("{", "[")) else read_eeco(text)
    return replace(sheet, path=path)
