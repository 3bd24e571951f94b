"""What every section of the site file shares: strict keys, names and quantities with units."""

import re
import unicodedata
from collections.abc import Collection
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from mpcd_adapters.units import Kind, quantity
from mpcd_models.errors import InputError, suggest


class KeyProblem(InputError):
    """A fault in the key at `path`, counted from the section that found it."""

    def __init__(self, path: tuple[str | int, ...], message: str) -> None:
        super().__init__(message)
        self.path = path


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                raise KeyProblem((key,), f"unknown key; {suggest(key, known)}")
        return data


def refer(path: tuple[str | int, ...], name: str, what: str, known: Collection[str]) -> None:
    if name not in known:
        raise KeyProblem(path, f'no {what} is called "{name}"; {suggest(name, known)}')


def _printable(name: str) -> str:
    for character in (c for c in name if not c.isprintable()):
        what = unicodedata.name(character, f"U+{ord(character):04X}").lower()
        raise InputError(f"a name has only printable characters; remove the {what}")
    if not name or name != name.strip() or len(name) > 100:
        raise InputError("a name has 1 to 100 printable characters and no space at either end")
    return name


def _node(text: str) -> str:
    from mpcd_adapters.opcua.nodes import parse_node  # slow to import, and many sites have no tags

    parse_node(text)
    return text


def _unquoted(value: object) -> object:
    """Quantities need quotes, so people put them round plain numbers too."""
    if not isinstance(value, str) or not re.fullmatch(
        r"\s*[-+]?\d{0,15}\.?\d{1,15}\s*", value, re.ASCII
    ):
        return value
    return float(value) if "." in value else int(value)


def _measured_in(kind: Kind) -> BeforeValidator:
    return BeforeValidator(lambda text: quantity(text, kind)[0])


Name = Annotated[str, AfterValidator(_printable)]
Node = Annotated[str, AfterValidator(_node)]
Number = Annotated[float, Field(strict=True, ge=-1e9, le=1e9), BeforeValidator(_unquoted)]
Count = Annotated[int, Field(strict=True, ge=0), BeforeValidator(_unquoted)]
Length = Annotated[float, Field(ge=-1e4, le=1e4), _measured_in(Kind.LENGTH)]
Volume = Annotated[float, Field(ge=0, le=1e14), _measured_in(Kind.VOLUME)]
Flow = Annotated[float, Field(ge=0, le=1e7), _measured_in(Kind.FLOW)]
Power = Annotated[float, Field(ge=0, le=1e7), _measured_in(Kind.POWER)]
Seconds = Annotated[float, Field(gt=0), _measured_in(Kind.DURATION)]
Pause = Annotated[float, Field(ge=0, le=86400), _measured_in(Kind.DURATION)]
"""Seconds, from none to a day."""
