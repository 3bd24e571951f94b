"""From a TOML file to a `Site`, or to one line that says what to mend."""

import tomllib
from pathlib import Path

from pydantic import ValidationError

from mpcd.site.fields import KeyProblem
from mpcd.site.schema import SiteFile
from mpcd.site.site import Site
from mpcd_adapters.files import read_text
from mpcd_models.errors import InputError

LIMIT_MB = 5
_PLAIN = {
    "missing": "missing; add it",
    "model_type": "must be a table, such as { key = value }",
    "dict_type": "must be a table, such as { key = value }",
    "too_short": "has too few entries",
}


def load_site(path: Path) -> Site:
    try:
        document = tomllib.loads(read_text(path, LIMIT_MB))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}; text and units go in quotes") from None
    try:
        return Site(path, SiteFile.model_validate(document))
    except ValidationError as error:
        key, message = explain(error)
        raise InputError(f"{path}: {key}: {message}") from None


def explain(invalid: ValidationError) -> tuple[str, str]:
    """The key at fault and what is wrong with it. Rows of a list count from 1."""
    error = invalid.errors()[0]
    cause = error.get("ctx", {}).get("error")
    path = (*error["loc"], *(cause.path if isinstance(cause, KeyProblem) else ()))
    parts = (
        f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path if part != "[key]"
    )
    stock = _PLAIN.get(error["type"], error["msg"].replace("Input should", "must"))
    return "".join(parts).lstrip("."), str(cause or stock)
