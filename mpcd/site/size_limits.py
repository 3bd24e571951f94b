"""How large a site may be. A file is held to this before any work that grows with it."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from mpcd_models.errors import InputError

if TYPE_CHECKING:
    from mpcd_models.hydraulics.network import Network

MOST_TOKENS, MOST_LEVELS, MOST_DIGITS, MOST_CHARACTERS = 500_000, 16, 40, 2000
MOST_ENTRIES = 5000
"""The most entries in any one table or list."""
MOST = {
    "tanks": 250,
    "zones": 250,
    "sources": 250,
    "stations": 500,
    "meters": 500,
    "tariffs": 500,
    "pumps and valves": 2000,
    "states": 10_000,
}
MOST_LINKS_OF_A_STATION = 100

# Each part may lack its end, so that the scan of a faulty file is linear too.
_TOKEN = re.compile(
    r"""(?P<text> "{3} (?: [^"\\]++ | \\.? | "(?!"") )*+ "{0,5}
                | '{3} (?: [^']++ | '(?!'') )*+ '{0,5}
                | " (?: [^"\\\n]++ | \\.? )*+ "? | ' [^'\n]*+ '? | [^][{}.,=\s\#"']++ )
      | \#[^\n]*+ | \n | \S""",
    re.VERBOSE | re.DOTALL,
)
_LONG_NUMBER = re.compile(rf"[-+]?(0[xob]\w{{{MOST_DIGITS + 1}}}|[\d_]{{{MOST_DIGITS + 1}}})")


def check_text(text: str) -> None:
    """Refuses text that would stall the TOML parser, whose work is quadratic in a key's length."""
    depth = dots = 0
    for count, found in enumerate(_TOKEN.finditer(text)):
        token = found[0]
        depth += (token in "[{") - (token in "]}")
        dots = dots + (token == ".") if found["text"] or token == "." else 0
        if count >= MOST_TOKENS:
            fault = f"the file has over {MOST_TOKENS:,} keys, values and signs"
        elif depth > MOST_LEVELS:
            fault = f"tables or lists are nested over {MOST_LEVELS} deep"
        elif dots >= MOST_LEVELS:
            fault = f"a key has over {MOST_LEVELS} dotted parts"
        elif _LONG_NUMBER.match(token):
            fault = f"a number has over {MOST_DIGITS} digits"
        elif found["text"] and len(token.strip("\"'")) > MOST_CHARACTERS:
            fault = f"a key or text has over {MOST_CHARACTERS:,} characters"
        else:
            continue
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"line {line}: {fault}, which is more than mpcd reads")


def check_counts(document: dict[str, Any], model: "Network | None") -> None:
    """Refuses too large a plant. Parts of the wrong type are left for the schema to name."""
    for key, count, most in (*_plant_counts(document, model), *_entries(document, "")):
        if count > most:
            raise InputError(f"{key}: there are {count:,}, and mpcd takes at most {most:,}")


def _plant_counts(
    document: dict[str, Any], model: "Network | None"
) -> Iterator[tuple[str, int, int]]:
    counts = {key: len(_of(dict, document, key)) for key in MOST}
    if model:
        counts["tanks"] = max(counts["tanks"], len(model.tanks))
        counts["pumps and valves"] += len(model.pumps) + len(model.valves)
    for name, station in _of(dict, document, "stations").items():
        states = _of(list, station, "states")
        links = len({str(pump) for state in states for pump in _of(list, state, "pumps")})
        links += len(_of(list, station, "pumps")) + len(_of(list, station, "valves"))
        counts["states"] += len(states)
        counts["pumps and valves"] += links
        yield f"stations.{name}: pumps and valves", links, MOST_LINKS_OF_A_STATION
    yield from ((key, count, MOST[key]) for key, count in counts.items())


def _of(kind: type, table: object, key: str) -> Any:
    part = table.get(key) if isinstance(table, dict) else None
    return part if isinstance(part, kind) else kind()


def _entries(part: object, key: str) -> Iterator[tuple[str, int, int]]:
    if isinstance(part, dict | list):
        yield f"{key.lstrip('.') or 'the file'}: entries", len(part), MOST_ENTRIES
        for name, own in part.items() if isinstance(part, dict) else enumerate(part, 1):
            yield from _entries(own, f"{key}[{name}]" if isinstance(name, int) else f"{key}.{name}")
