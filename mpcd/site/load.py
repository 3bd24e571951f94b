"""From a TOML file to a `Site`, or to one line that says what to mend.

`import mpcd` imports this module, so the schema, which is slow to import, waits until it is used.
"""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpcd.site.errors import errors_at
from mpcd.site.size_limits import check_counts, check_text
from mpcd_adapters.files import read_text
from mpcd_models.errors import InputError

if TYPE_CHECKING:
    from mpcd.site.site import Site
    from mpcd_models.hydraulics.network import Network

LIMIT_MB = 5
_SPACES = str.maketrans("\xa0\u202f\u2007", "   ")
_NAMING = {"name", "to", "from", "surplus_to", "tank", "tariff", "stations", "pumps", "applies_to"}
_PASTED = {
    "[\u2018-\u201e]": 'that line has curly quotes; type plain ones (")',
    "^```": "remove that line",
    r"\\": "put text with a backslash in single quotes, and save the file as UTF-8",
}


def load_site(
    path: str | PathLike[str] | Mapping[str, object], changes: Mapping[Any, object] | None = None
) -> "Site":
    """Read and check a site once, for several calls.

    Args:
        path: A site file, or an EPANET `.inp` file. Or a mapping with the keys of a site file,
            whose paths then start from the working directory.
        changes: Values in place of the file's, as in `{"tanks.tower.margin": "0.5 m"}`. Where a
            name has a dot in it, give the key as a tuple: `("tanks", "No. 1", "margin")`.

    Returns:
        The site, with its `name` and `path`. Its other attributes may change between releases.
    """
    by_keys = {
        tuple(key.split(".") if isinstance(key, str) else key): value
        for key, value in (changes or {}).items()
    }
    if isinstance(path, Mapping):
        return replace(site_from(Path("site"), _copied(path), by_keys), document=_copied(path))
    if not isinstance(path, str | PathLike):
        raise InputError("path: must be the name of a site file or a model, or a mapping")
    file = Path(path)
    document = _site_for_model(file) if file.suffix.lower() == ".inp" else _parsed(file)
    return site_from(file, document, by_keys)


def _copied(part: Any) -> Any:
    """A deep copy, in the types that a TOML file would give."""
    if isinstance(part, Mapping):
        return {str(key): _copied(value) for key, value in part.items()}
    if isinstance(part, list | tuple):
        return [_copied(item) for item in part]
    return str(part) if isinstance(part, Path) else part


def load_unmapped(path: Path, endpoint: str | None = None) -> "Site":
    """A site whose tags may be lacking or wrong: of [opcua], only the connection is read."""
    from mpcd.site.opcua import TAG_KEYS

    document = _parsed(path)
    if isinstance(section := document.get("opcua", {} if endpoint else None), dict):
        document["opcua"] = {key: value for key, value in section.items() if key not in TAG_KEYS}
        document["opcua"] |= {"endpoint": endpoint} if endpoint else {}
    return site_from(path, document, mapped=False).with_control(mode="advisory")


def site_from(
    path: Path,
    document: dict[str, Any],
    changes: Mapping[tuple[str, ...], object] | None = None,
    mapped: bool = True,
) -> "Site":
    """Check a parsed site file, and read the model and the tariff sheets that it names.

    Args:
        path: Named in errors. Relative paths start from its folder.
        document: The parsed file, which is changed in place.
        changes: Values in place of the document's, by their path of keys.
        mapped: Whether [opcua] must have a tag for everything.
    """
    from mpcd.site.fields import KeyProblem
    from mpcd.site.schema import SiteFile, UnmappedSiteFile
    from mpcd.site.site import Site

    changes = dict(changes or {})
    if "network" not in document and any(k[0] in ("network", "pumps", "quality") for k in changes):
        raise InputError(f"{path}: has no EPANET model, which pressures, speeds and chlorine need")
    for (*keys, last), value in changes.items():
        table = document
        for key in keys:
            if not isinstance(table := table.setdefault(key, {}), dict):
                raise InputError(f"{path}: {key}: has no keys of its own to set")
        table[last] = value
    model = _model(path, document.get("network"))
    with errors_at(path):
        check_counts(document, model)
    _read_sheets(path, document.get("tariffs"))
    try:
        file = (SiteFile if mapped else UnmappedSiteFile).parsed(document, model)
    except KeyProblem as error:
        raise InputError(f"{path}: {error.key}: {error}") from None
    return Site(path, file, changes=changes)


def _model(path: Path, section: object) -> "Network | None":
    """The EPANET model of [network]. Keys of the wrong type are left for the schema to name."""
    from mpcd.site.network import load_network

    if not isinstance(section, dict) or not isinstance(file := section.get("file"), str):
        return None
    encoding = section.get("encoding")
    carry_on = section.get("continue_unbalanced") is True
    return load_network(
        path.parent / file, encoding if isinstance(encoding, str) else None, carry_on
    )


def _read_sheets(path: Path, tariffs: object) -> None:
    """Puts each tariff sheet in the place of its name, so that it is read only once."""
    from mpcd_adapters.sheets.reader import read_sheet

    for name, section in tariffs.items() if isinstance(tariffs, dict) else ():
        if isinstance(section, dict) and isinstance(file := section.get("file"), str):
            with errors_at(path, f"tariffs.{name}.file"):
                section["file"] = read_sheet(path.parent / file)


def _parsed(path: Path) -> dict[str, Any]:
    text = read_text(path, LIMIT_MB)
    with errors_at(path):
        check_text(text)
        return dict(_with_plain_spaces(_toml(text)))


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # Text pasted from a page may have no-break spaces where TOML allows only plain ones.
        if (plain := text.translate(_SPACES)) != text:
            return _toml(plain)
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1] if at else ""
        mends = (mend for pattern, mend in _PASTED.items() if re.search(pattern, line))
        mend = next(mends, "text and units go in quotes")
        raise InputError(f"not valid TOML: {error}; {mend}") from None


def _with_plain_spaces(part: Any, key: str = "") -> Any:
    """Names lose no-break spaces, so that they match however typed. Tags and paths keep them."""
    if isinstance(part, dict):
        return {k.translate(_SPACES): _with_plain_spaces(v, k) for k, v in part.items()}
    if isinstance(part, list):
        return [_with_plain_spaces(item, key) for item in part]
    return part.translate(_SPACES) if isinstance(part, str) and key in _NAMING else part


def _site_for_model(path: Path) -> dict[str, Any]:
    return {
        "version": 1,
        "site": {"name": path.stem.strip()[:100] or path.name, "timezone": "UTC"},
        "control": {"horizon": "24 h", "time_limit": "30 s"},
        "network": {"file": path.name},
    }
