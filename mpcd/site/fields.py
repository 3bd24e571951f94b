"""What every section of the site file shares: strict keys, names and quantities with units."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from mpcd_adapters.units import Kind, quantity
from mpcd_models.errors import InputError, suggest

KeyPath = str | tuple[str | int, ...]
"""A key, or the keys and row numbers that lead to it."""
_PLAIN = {
    "missing": "missing; add it",
    "model_type": "must be a table, such as { key = value }",
    "dict_type": "must be a table, such as { key = value }",
    "too_short": "has too few entries",
}


class KeyProblem(InputError):
    """A fault in the key at `path`, counted from the section that found it."""

    def __init__(self, path: KeyPath, message: str) -> None:
        super().__init__(message)
        self.path = (path,) if isinstance(path, str) else path

    @property
    def key(self) -> str:
        """The path as users read it, in which the rows of a list count from 1."""
        parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in self.path)
        return "".join(parts).lstrip(".")


@contextmanager
def under(*path: str | int) -> Iterator[None]:
    """Attributes any `InputError` to the key at `path`, or to a key inside that one."""
    try:
        yield
    except InputError as error:
        raise KeyProblem((*path, *getattr(error, "path", ())), str(error)) from None


class Section(BaseModel):
    """A table of the site file. It refuses unknown keys, and those that break its class's rules."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    shorthand: ClassVar[str] = ""
    """The key that a bare text stands for, where one may take the place of the table."""
    needs: ClassVar[dict[str, tuple[str, ...]]] = {}
    """For a key, the other keys that must be given with it."""
    exclusive: ClassVar[tuple[tuple[str, str], ...]] = ()
    """Pairs of keys of which at most one may be given."""

    @classmethod
    def parsed(cls, data: object, context: object = None) -> Self:
        """Validates `data`, and raises a `KeyProblem` for its first fault."""
        try:
            return cls.model_validate(data, context=context)
        except ValidationError as invalid:
            error = invalid.errors()[0]
        cause = error.get("ctx", {}).get("error")
        path = (*(part for part in error["loc"] if part != "[key]"), *getattr(cause, "path", ()))
        stock = _PLAIN.get(error["type"], error["msg"].replace("Input should", "must"))
        raise KeyProblem(path, str(cause or stock))

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                raise KeyProblem(key, f"unknown key; {suggest(key, known)}")
        return {cls.shorthand: data} if cls.shorthand and isinstance(data, str) else data

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        given = {key for key in self.model_fields_set if getattr(self, key) is not None}
        for key, needed in self.needs.items():
            if key in given and (lacking := [other for other in needed if other not in given]):
                raise KeyProblem(lacking[0], f"missing; {key} needs it")
        for key, other in self.exclusive:
            if {key, other} <= given:
                raise KeyProblem(key, f"give this or {other}, not both")
        return self


def requiring(test: Callable[[Any], object], message: str) -> AfterValidator:
    """Refuses a value that fails `test`, with a message that says what to write."""

    def check(value: object) -> object:
        if not test(value):
            raise InputError(message)
        return value

    return AfterValidator(check)


def matching(pattern: str, message: str) -> AfterValidator:
    return requiring(re.compile(pattern).fullmatch, message)


def lasting(least: str | None, most: str) -> AfterValidator:
    """The limits of a duration, spelt as in the site file."""
    least_s, most_s = (quantity(end or "0 s", Kind.DURATION)[0] for end in (least, most))
    message = f'must be from "{least}" to "{most}"' if least else f'must be at most "{most}"'
    return requiring(lambda seconds: least_s <= seconds <= most_s, message)


def refer(path: KeyPath, name: str, what: str, known: Collection[str]) -> None:
    """Refuses the key at `path` unless the `name` that it gives is among the `known`."""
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
    """A plain number may be in quotes, since quantities need them and people then add them."""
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
NonNegative = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[int, Field(strict=True, ge=0), BeforeValidator(_unquoted)]
Length = Annotated[float, Field(ge=-1e4, le=1e4), _measured_in(Kind.LENGTH)]
Volume = Annotated[float, Field(ge=0, le=1e14), _measured_in(Kind.VOLUME)]
Flow = Annotated[float, Field(ge=0, le=1e7), _measured_in(Kind.FLOW)]
Power = Annotated[float, Field(ge=0, le=1e7), _measured_in(Kind.POWER)]
Duration = Annotated[float, Field(ge=0), _measured_in(Kind.DURATION)]
Seconds = Annotated[float, Field(gt=0), _measured_in(Kind.DURATION)]
LevelOrVolume = Annotated[
    tuple[float, Kind], BeforeValidator(lambda text: quantity(text, Kind.VOLUME, Kind.LENGTH))
]
Pause = Annotated[Duration, lasting(None, "24 h")]
URL_HOST = r"https?://(?:[\w.-]+|\[[\da-fA-F:]+\])(:\d{1,5})?"
"""How a URL begins. It has no login, since the site file holds no secret."""
