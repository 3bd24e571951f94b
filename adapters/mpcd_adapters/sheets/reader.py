"""From a file to a `Sheet`, whatever its format."""

from dataclasses import replace
from pathlib import Path

from mpcd_adapters.files import read_text
from mpcd_adapters.sheets.eeco import read_eeco
from mpcd_adapters.sheets.sheet import Sheet
from mpcd_adapters.sheets.urdb import read_urdb
from mpcd_models.errors import InputError

LIMIT_MB = 1


def read_sheet(path: Path) -> Sheet:
    text = read_text(path, LIMIT_MB)
    try:
        sheet = read_urdb(text) if text.lstrip().startswith(("{", "[")) else read_eeco(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return replace(sheet, path=path)
