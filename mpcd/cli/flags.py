"""The flags that commands share, most of which are made from the library's keywords."""

import re
from collections.abc import Callable
from inspect import Parameter, getdoc, signature
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, CallbackParam, Option

from mpcd.library import functions
from mpcd.library.keywords import File, PlanKeywords, Repeated, TableKeywords, Time
from mpcd_models.errors import InputError

SitePath = Annotated[Path, Argument(metavar="SITE", help="The site file.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Flags = dict[str, Parameter]
"""As typer reads them from a command's signature, by keyword."""
Command = TypeVar("Command", bound=Callable[..., None])

_AS_FLAG: dict[object, tuple[object, str]] = {
    File | None: (Path | None, "FILE"),
    "Table | None": (Path | None, "FILE"),
    Time | None: (str | None, "TIME"),
    Repeated | None: (list[str] | None, "VALUE"),
}
"""For the library's types that typer does not know: the flag's type, and its placeholder."""


def _flag(name: str, kind: Any, default: object, **option: Any) -> Parameter:
    spelt = "--for" if name == "lasting" else f"--{name.replace('_', '-')}"
    annotation = Annotated[kind, Option(spelt, **option)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _documented(name: str, kind: Any, default: object, source: object) -> Parameter:
    """A keyword as a flag. Its help is its entry in the docstring of `source`."""
    entry = re.search(rf"^    {name}: (.*(\n {{8}}.*)*)", getdoc(source) or "", re.MULTILINE)
    about = entry and " ".join(entry[1].split())
    kind, metavar = _AS_FLAG.get(kind, (kind, None))
    return _flag(name, kind, default, help=about, metavar=metavar, case_sensitive=False)


def _shared(group: type) -> Flags:
    kinds = group.__annotations__.items()
    return {
        name: _documented(name, kind, False if kind is bool else None, group)
        for name, kind in kinds
    }


def flags_of(function: Callable[..., object]) -> Flags:
    """A flag for each keyword of a function of the library, but for those that take objects."""
    return {
        name: _documented(name, keyword.annotation, keyword.default, function)
        for name, keyword in signature(function).parameters.items()
        if keyword.kind is Parameter.KEYWORD_ONLY and name != "rules"
    }


def only(flags: Flags, *names: str) -> Flags:
    return {name: flags[name] for name in names}


def repeated(**flags: tuple[str, str]) -> Flags:
    """Flags that may be given several times, each from its placeholder and its help."""
    return {
        name: _flag(name, list[str] | None, None, metavar=metavar, help=about)
        for name, (metavar, about) in flags.items()
    }


def refused(flags: Flags, command: str) -> Flags:
    """The flags of another command, hidden, so that a user who gives one is told where it goes."""

    def refuse(flag: CallbackParam, given: str | None) -> None:
        if given is not None:
            raise InputError(f"{flag.opts[0]} is for {command}")

    return {name: _flag(name, str | None, None, hidden=True, callback=refuse) for name in flags}


TABLE = _shared(TableKeywords)
SEARCH = _shared(PlanKeywords) | TABLE
PLAN, REPLAY = flags_of(functions.plan), flags_of(functions.replay)


def with_flags(flags: Flags) -> Callable[[Command], Command]:
    """Gives a command these flags, as `**keywords`. One that it declares itself stays its own."""

    def add(command: Command) -> Command:
        own = (declared := signature(command)).parameters
        named = [p for p in own.values() if p.kind is not Parameter.VAR_KEYWORD]
        added = [flag for name, flag in flags.items() if name not in own]
        command.__signature__ = declared.replace(parameters=named + added)  # type: ignore[attr-defined]
        return command

    return add
