"""From a TOML file to a `Site`, or to one line that says what to mend."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mpcd.site.connection import ConnectionSection
from mpcd.site.fields import KeyProblem
from mpcd.site.network import load_network
from mpcd.site.opcua import OpcUaSection
from mpcd.site.schema import FORMAT_VERSION, SiteFile, UnmappedSiteFile
from mpcd.site.site import Site
from mpcd.site.size_limits import check_counts, check_text
from mpcd_adapters.files import read_text
from mpcd_adapters.sheets.reader import read_sheet
from mpcd_models.errors import InputError
from mpcd_models.hydraulics.network import Network

LIMIT_MB = 5
_Changes = Mapping[tuple[str, ...], object]
"""Values by their path of keys."""
_PLAIN = {
    "missing": "missing; add it",
    "model_type": "must be a table, such as { key = value }",
    "dict_type": "must be a table, such as { key = value }",
    "too_short": "has too few entries",
}
_SPACES = str.maketrans("\xa0\u202f\u2007", "   ")
_NAMING = {"name", "to", "from", "surplus_to", "tank", "tariff", "stations", "pumps", "applies_to"}
_PASTED = {
    "[\u2018-\u201e]": 'that line has curly quotes; type plain ones (")',
    "^```": "remove that line",
    r"\\": "put text with a backslash in single quotes, and save the file as UTF-8",
}


def load_site(path: Path, changes: _Changes | None = None) -> Site:
    """`path` may also be an EPANET model."""
    document = _site_for_model(path) if path.suffix.lower() == ".inp" else _parsed(path)
    return site_from(path, document, changes)


def site_of_mapping(document: Mapping[str, Any], changes: _Changes | None = None) -> Site:
    """The paths in it start from the working directory."""
    document = _copied(document)
    return replace(site_from(Path("site"), _copied(document), changes), document=document)


def _copied(part: Any) -> Any:
    """In the types that TOML has."""
    if isinstance(part, Mapping):
        return {str(key): _copied(value) for key, value in part.items()}
    if isinstance(part, list | tuple):
        return [_copied(item) for item in part]
    return str(part) if isinstance(part, Path) else part


def load_unmapped(path: Path, endpoint: str | None = None) -> Site:
    """Of [opcua], only the connection is read, so its tags may be lacking or wrong."""
    document = _parsed(path)
    if isinstance(section := document.get("opcua", {} if endpoint else None), dict):
        tags = OpcUaSection.model_fields.keys() - ConnectionSection.model_fields.keys()
        document["opcua"] = {key: value for key, value in section.items() if key not in tags}
        document["opcua"] |= {"endpoint": endpoint} if endpoint else {}
    site = site_from(path, document, form=UnmappedSiteFile)
    return site.with_control(mode="advisory")


def site_from(
    path: Path,
    document: dict[str, Any],
    changes: _Changes | None = None,
    form: type[SiteFile] = SiteFile,
) -> Site:
    """As if the file at `path` held `document`, which is used up."""
    if "network" not in document and any(
        k[0] in ("network", "pumps", "quality") for k in changes or {}
    ):
        raise InputError(f"{path}: has no EPANET model, which pressures, speeds and chlorine need")
    for (*keys, last), value in (changes or {}).items():
        table = document
        for key in keys:
            if not isinstance(table := table.setdefault(key, {}), dict):
                raise InputError(f"{path}: {key}: has no keys of its own to set")
        table[last] = value
    model = _model(path, document.get("network"))
    try:
        check_counts(document, model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    _read_sheets(path, document.get("tariffs"))
    try:
        return Site(path, form.model_validate(document, context=model), changes=dict(changes or {}))
    except ValidationError as error:
        key, message = explained(error)
        raise InputError(f"{path}: {key}: {message}") from None


def _model(path: Path, section: object) -> Network | None:
    """Keys of the wrong type are left for the validation to name."""
    if not isinstance(section, dict) or not isinstance(file := section.get("file"), str):
        return None
    encoding = section.get("encoding")
    carry_on = section.get("continue_unbalanced") is True
    return load_network(
        path.parent / file, encoding if isinstance(encoding, str) else None, carry_on
    )


def _read_sheets(path: Path, tariffs: object) -> None:
    """Once, so that a site holds its tariffs whatever becomes of their files."""
    for name, section in tariffs.items() if isinstance(tariffs, dict) else ():
        if isinstance(section, dict) and isinstance(file := section.get("file"), str):
            try:
                section["file"] = read_sheet(path.parent / file)
            except InputError as error:
                raise InputError(f"{path}: tariffs.{name}.file: {error}") from None


def _parsed(path: Path) -> dict[str, Any]:
    text = read_text(path, LIMIT_MB)
    try:
        check_text(text)
        return dict(_with_plain_spaces(_toml(text)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1] if at else ""
        mends = (mend for pattern, mend in _PASTED.items() if re.search(pattern, line))
        mend = next(mends, "text and units go in quotes")
        raise InputError(f"{path}: not valid TOML: {error}; {mend}") from None


def _toml(text: str) -> dict[str, Any]:
    """Text pasted from a page may have no-break spaces where TOML allows only plain ones."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(text.translate(_SPACES))


def _with_plain_spaces(part: Any, key: str = "") -> Any:
    """In names, so that they match however they were typed. Tags and paths stay as they are."""
    if isinstance(part, dict):
        return {k.translate(_SPACES): _with_plain_spaces(v, k) for k, v in part.items()}
    if isinstance(part, list):
        return [_with_plain_spaces(item, key) for item in part]
    return part.translate(_SPACES) if isinstance(part, str) and key in _NAMING else part


def _site_for_model(path: Path) -> dict[str, Any]:
    return {
        "version": FORMAT_VERSION,
        "site": {"name": path.stem.strip()[:100] or path.name, "timezone": "UTC"},
        "control": {"horizon": "24 h", "time_limit": "30 s"},
        "network": {"file": path.name},
    }


def explained(invalid: ValidationError) -> tuple[str, str]:
    """The key at fault and what is wrong with it. Rows of a list count from 1."""
    error = invalid.errors()[0]
    cause = error.get("ctx", {}).get("error")
    path = (*error["loc"], *(cause.path if isinstance(cause, KeyProblem) else ()))
    parts = (
        f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path if part != "[key]"
    )
    stock = _PLAIN.get(error["type"], error["msg"].replace("Input should", "must"))
    return "".join(parts).lstrip("."), str(cause or stock)
