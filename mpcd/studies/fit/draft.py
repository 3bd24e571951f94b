"""A site file that may still lack flows and powers, and the same text with them filled in."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import tomlkit
from tomlkit.items import InlineTable

from mpcd.site.load import LIMIT_MB, load_site, site_from
from mpcd_adapters.files import read_text
from mpcd_adapters.units import Kind, factor
from mpcd_models.plant import SPEED_TOLERANCE

_STAND_INS = {"flow": "1 m3/h", "power": "0 kW"}
"""They get a draft through validation, and `SiteDraft.rows` hides them again."""
_KINDS = {"flow": Kind.FLOW, "power": Kind.POWER}
_BY_PUMP = ("pumps", "flows", "power", "suction", "delivery")
_TEXT_OR_COMMENT = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|(#.*)""")


@dataclass(frozen=True)
class Row:
    pumps: tuple[str, ...]
    flow: float | None = None
    power: float | None = None
    """In m3/h and kW; None where there is no figure."""
    speeds: tuple[float, ...] = ()
    """By pump; empty where the pumps have no drives."""

    @property
    def is_complete(self) -> bool:
        return bool(self.flow) and self.power is not None


class SiteDraft:
    def __init__(self, path: Path) -> None:
        self._text = "" if path.suffix.lower() == ".inp" else read_text(path, LIMIT_MB)
        try:
            self._given, filled = tomllib.loads(self._text), tomllib.loads(self._text)
        except tomllib.TOMLDecodeError:
            self._given = filled = {}  # load_site explains
        for rows in _lists_of_rows(filled):
            named = [{"name": row} if isinstance(row, str) else row for row in rows]
            rows[:] = [_STAND_INS | row if isinstance(row, dict) else row for row in named]
        whole = filled == self._given or "network" in filled
        self.site = load_site(path) if whole else site_from(path, filled)

    def only_names(self, station: str) -> bool:
        rows = self._given["stations"][station].get("pumps")
        return bool(rows) and all(isinstance(row, str) for row in rows)

    def _key(self, station: str) -> str:
        return "states" if self.site.file.stations[station].states else "pumps"

    def rows(self, station: str) -> list[Row]:
        """As the file gives them."""
        section, key = self.site.file.stations[station], self._key(station)
        driven = {frozenset(row.pumps) for row in section.rows if row.speed}
        given = [r if isinstance(r, dict) else {} for r in self._given["stations"][station][key]]
        return [
            Row(
                tuple(row.pumps),
                row.flow if "flow" in keys else None,
                row.power if "power" in keys else None,
                tuple(map(row.speed_of, row.pumps)) if frozenset(row.pumps) in driven else (),
            )
            for row, keys in zip(section.rows, given, strict=True)
        ]

    def unit(self, station: str, quantity: str) -> str:
        """The one in which the user writes this station's "flow" or "power"."""
        for row in self._given.get("stations", {}).get(station, {}).get("states", []):
            if quantity in row:
                return _unit_of(row[quantity])
        mapped = self.site.file.telemetry
        columns = mapped.flows if quantity == "flow" else mapped.power
        pumps = next(s.pumps for s in self.site.plant.stations if s.name == station)
        units = (columns[name].unit for name in (station, *pumps) if name in columns)
        return next(units, _KINDS[quantity].value[0])

    def written(self, station: str, quantity: str, value: float, like: str | None = None) -> str:
        unit = _unit_of(like) if like else self.unit(station, quantity)
        return f"{rounded(value / factor(unit, _KINDS[quantity])[0])} {unit}"

    def filled(self, tables: Mapping[str, Sequence[Row]]) -> str:
        """A table follows the file's rows, unless the station only names its pumps."""
        document: Any = tomlkit.parse(self._text)
        new_tables, removed = {}, []
        for name, rows in tables.items():
            station = document["stations"][name]
            if not self.only_names(name):
                self._update(name, station[self._key(name)], rows)
            elif rows:
                mark = uuid4().hex
                new_tables[mark] = self._table(name, rows, station["pumps"].as_string())
                station["pumps"] = mark
                used = {pump for row in rows for pump in row.pumps}
                for pump in (row.pumps[0] for row in self.rows(name) if row.pumps[0] not in used):
                    removed += [f"{pump} of {name} is in no fitted state, so it is left out."]
                    removed += _without_tags(document, pump)
        text = tomlkit.dumps(document)
        for mark, table in new_tables.items():  # tomlkit cannot rename a key where it stands
            head, tail = re.split(rf"""["']?pumps["']?\s*=\s*"{mark}\"""", text)
            text = f"{head}states = {table}{tail}"
        if removed:
            text = text.rstrip("\n") + "\n\n" + "".join(f"# {line}\n" for line in removed)
        if all(rows and all(row.is_complete for row in rows) for rows in tables.values()):
            site_from(self.site.path, tomllib.loads(text))
        return text

    def _update(self, station: str, items: Any, rows: Sequence[Row]) -> None:
        """From the last row up, since one without figures may become several."""
        for i, old in reversed(list(enumerate(self.rows(station)))):
            if isinstance(items[i], str):
                items[i] = tomlkit.value(f"{{ name = {_quoted(old.pumps[0])} }}")
            own = [rows[-1]]
            if rows[-1].speeds and not old.speeds:
                own = [row for row in rows if set(row.pumps) == set(old.pumps)]
            rows = rows[: -len(own)]
            for _ in own[1:]:
                items.insert(i + 1, deepcopy(items[i]))
            for j, new in enumerate(own, start=i):
                if new.speeds and not old.speeds:
                    items[j]["speed"] = tomlkit.value(_speed(new))
                for key in (key for key in _KINDS if getattr(new, key) != getattr(old, key)):
                    items[j][key] = self.written(station, key, getattr(new, key), items[j].get(key))
                if new.speeds and not old.speeds and isinstance(items[j], InlineTable):
                    # tomlkit would leave no space after the commas.
                    pairs = (f"{key} = {value.as_string()}" for key, value in items[j].items())
                    items[j] = tomlkit.value(f"{{ {', '.join(pairs)} }}")
                    items.multiline("#" not in items.as_string())

    def _table(self, station: str, rows: Sequence[Row], old: str) -> str:
        lines = [comment for comment in _TEXT_OR_COMMENT.findall(old) if comment]
        for row in rows:
            parts = [f"pumps = [{', '.join(map(_quoted, row.pumps))}]"]
            parts += [f"speed = {_speed(row)}"] if row.speeds else []
            for key in _KINDS:
                if (value := getattr(row, key)) is not None:
                    parts.append(f"{key} = {_quoted(self.written(station, key, value))}")
            lines.append(f"{{ {', '.join(parts)} }},")
        return "[\n" + "".join(f"  {line}\n" for line in lines) + "]"


def rounded(value: float) -> str:
    """To four digits, which is finer than any meter."""
    return f"{float(f'{value:.4g}'):.12g}"


def _speed(row: Row) -> str:
    """One for all of its pumps, if they run alike."""
    if max(row.speeds) - min(row.speeds) <= SPEED_TOLERANCE:
        return f'"{100 * sum(row.speeds) / len(row.speeds):.3g}%"'
    each = zip(map(_quoted, row.pumps), row.speeds, strict=True)
    return "{ " + ", ".join(f'{pump} = "{100 * speed:.3g}%"' for pump, speed in each) + " }"


def _quoted(text: str) -> str:
    return tomlkit.string(text).as_string()


def _unit_of(quantity: str) -> str:
    return re.sub(r"^\s*[-+]?[\d.]+([eE][-+]?\d+)?", "", quantity).strip()


def _lists_of_rows(document: dict[str, Any]) -> Iterator[list[Any]]:
    stations = document.get("stations")
    for station in stations.values() if isinstance(stations, dict) else ():
        for key in ("states", "pumps") if isinstance(station, dict) else ():
            if isinstance(rows := station.get(key), list):
                yield rows


def _without_tags(document: Any, pump: str) -> list[str]:
    """A site file may not map a pump that it lacks. Returns the lines that were taken out."""
    keys = ("pumps",) if pump in document["stations"] else _BY_PUMP
    lines = []
    for section, key in (("opcua", "pumps"), *(("telemetry", key) for key in keys)):
        if pump in (table := document.get(section, {}).get(key, {})):
            lines += tomlkit.dumps({pump: table[pump]}).strip().splitlines()
            lines[-1] += f"  (from {section}.{key})"
            del table[pump]
    return lines
