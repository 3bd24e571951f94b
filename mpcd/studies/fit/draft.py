"""A site file that may still lack flows and powers, and the same text with them filled in."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from uuid import uuid4

import tomlkit
from tomlkit.items import InlineTable

from mpcd.site.load import LIMIT_MB, load_site, site_from
from mpcd.site.placeholder_tags import quoted
from mpcd_adapters.files import read_text
from mpcd_adapters.units import Kind, factor
from mpcd_models.plant import SPEED_TOLERANCE

_ROWS = "states", "pumps", "valves"
_KINDS = {"flow": Kind.FLOW, "power": Kind.POWER}
_BY_PUMP = ("pumps", "flows", "power", "suction", "delivery")
_TEXT_OR_COMMENT = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|(#.*)""")


@dataclass(frozen=True)
class Row:
    """One of a station's `states`, `pumps` or `valves` in the site file."""

    pumps: tuple[str, ...]
    flow: float | None = None
    power: float | None = None
    """Flow is in m3/h and power in kW. Either is None where there is no figure."""
    speeds: tuple[float, ...] = ()
    """By pump; empty where the pumps have no drives."""
    origin: int = 0
    """Its place among the station's rows in the old file."""

    @property
    def speed(self) -> float:
        return sum(self.speeds) / len(self.speeds) if self.speeds else 1.0

    def having(self, quantity: str, value: float) -> "Row":
        return replace(self, flow=value) if quantity == "flow" else replace(self, power=value)

    @property
    def is_complete(self) -> bool:
        return bool(self.flow) and self.power is not None


@dataclass(frozen=True)
class Table:
    """A station's rows, for the new site file."""

    rows: list[Row]
    independent: bool
    flow_control: bool


class SiteDraft:
    """A site file that loads even while its flows and powers are missing."""

    def __init__(self, path: Path) -> None:
        self._text = "" if path.suffix.lower() == ".inp" else read_text(path, LIMIT_MB)
        try:
            self._given, filled = tomllib.loads(self._text), tomllib.loads(self._text)
        except tomllib.TOMLDecodeError:
            self._given = filled = {}  # load_site explains
        stations = filled.get("stations")
        for station in stations.values() if isinstance(stations, dict) else ():
            _add_stand_ins(station if isinstance(station, dict) else {})
        whole = filled == self._given or "network" in filled
        self.site = load_site(path) if whole else site_from(path, filled)

    def only_names(self, station: str) -> bool:
        """Whether the station just lists its pumps, and so leaves its states to the fit."""
        rows = self._given["stations"][station].get("pumps")
        return bool(rows) and all(isinstance(row, str) for row in rows)

    def _key(self, station: str) -> str:
        return next(key for key in _ROWS if self._given["stations"][station].get(key))

    def rows(self, station: str) -> list[Row]:
        """The station's rows, with only those figures that the file gives."""
        section, key = self.site.file.stations[station], self._key(station)
        driven = {frozenset(row.pumps) for row in section.rows if row.speed}
        given = [r if isinstance(r, dict) else {} for r in self._given["stations"][station][key]]
        if section.valves:
            return [
                Row((row.name,), row.flow if "flow" in given[i] else None, 0.0, origin=i)
                for i, row in enumerate(section.valves)
            ]
        return [
            Row(
                tuple(row.pumps),
                row.flow if "flow" in keys else None,
                row.power if "power" in keys else None,
                tuple(map(row.speed_of, row.pumps)) if frozenset(row.pumps) in driven else (),
                i,
            )
            for i, (row, keys) in enumerate(zip(section.rows, given, strict=True))
        ]

    def unit(self, station: str, quantity: str) -> str:
        """The unit in which the user writes this station's "flow" or "power"."""
        for row in self._given.get("stations", {}).get(station, {}).get("states", []):
            if quantity in row:
                return _unit_of(row[quantity])
        mapped = self.site.file.telemetry
        columns = mapped.flows if quantity == "flow" else mapped.power
        pumps = next(s.pumps for s in self.site.plant.stations if s.name == station)
        units = (columns[name].unit for name in (station, *pumps) if name in columns)
        return next(units, _KINDS[quantity].value[0])

    def written(self, station: str, quantity: str, value: float, like: str | None = None) -> str:
        """A figure as text, in the unit of the text `like` or else in the station's."""
        unit = _unit_of(like) if like else self.unit(station, quantity)
        return f"{rounded(value / factor(unit, _KINDS[quantity])[0])} {unit}"

    def filled(self, tables: Mapping[str, Table]) -> str:
        """The file's text with each station's new rows. Comments and layout are kept."""
        document: Any = tomlkit.parse(self._text)
        new_tables, removed = {}, []
        for name, table in tables.items():
            station, rows = document["stations"][name], table.rows
            if not self.only_names(name):
                self._update(name, station[self._key(name)], rows)
            elif rows:
                mark = uuid4().hex
                new_tables[mark] = self._table(name, table, station["pumps"].as_string())
                if table.flow_control:
                    station["flow_control"] = True
                station["pumps"] = mark
                used = {pump for row in rows for pump in row.pumps}
                for pump in (row.pumps[0] for row in self.rows(name) if row.pumps[0] not in used):
                    removed += [f"{pump} of {name} is in no fitted state, so it is left out."]
                    removed += _without_tags(document, pump)
        text = tomlkit.dumps(document)
        for mark, lines in new_tables.items():  # tomlkit cannot rename a key where it stands
            head, tail = re.split(rf"""["']?pumps["']?\s*=\s*"{mark}\"""", text)
            text = f"{head}{lines}{tail}"
        if removed:
            text = text.rstrip("\n") + "\n\n" + "".join(f"# {line}\n" for line in removed)
        return text

    def _update(self, station: str, items: Any, rows: Sequence[Row]) -> None:
        """Puts figures into the file's rows, from the last up, since one may become several."""
        for i, old in reversed(list(enumerate(self.rows(station)))):
            if isinstance(items[i], str):
                items[i] = tomlkit.value(inline_table({"name": quoted(old.pumps[0])}))
            own = [row for row in rows if row.origin == i]
            for _ in own[1:]:
                items.insert(i + 1, deepcopy(items[i]))
            for j, new in enumerate(own, start=i):
                if new.speeds and not old.speeds:
                    items[j]["speed"] = tomlkit.value(_speed(new))
                for key in (key for key in _KINDS if getattr(new, key) != getattr(old, key)):
                    items[j][key] = self.written(station, key, getattr(new, key), items[j].get(key))
                if new != old and not old.is_complete and isinstance(items[j], InlineTable):
                    # tomlkit would leave no space after the commas.
                    pairs = {key: value.as_string() for key, value in items[j].items()}
                    items[j] = tomlkit.value(inline_table(pairs))
                    items.multiline("#" not in items.as_string())

    def _table(self, station: str, table: Table, old: str) -> str:
        """The text that replaces `old`, a list of pumps' names. Its comments are kept."""
        lines = [comment for comment in _TEXT_OR_COMMENT.findall(old) if comment]
        for row in table.rows:
            names = ", ".join(map(quoted, row.pumps))
            pairs = {"name": names} if table.independent else {"pumps": f"[{names}]"}
            pairs |= {"speed": _speed(row)} if row.speeds else {}
            for key in (key for key in _KINDS if getattr(row, key) is not None):
                pairs[key] = quoted(self.written(station, key, getattr(row, key)))
            lines.append(f"{inline_table(pairs)},")
        key = "pumps" if table.independent else "states"
        return f"{key} = [\n" + "".join(f"  {line}\n" for line in lines) + "]"


def inline_table(pairs: Mapping[str, str]) -> str:
    """From keys and values that are TOML already."""
    return f"{{ {', '.join(f'{key} = {value}' for key, value in pairs.items())} }}"


def rounded(value: float) -> str:
    """To four digits, which is finer than any meter."""
    return f"{float(f'{value:.4g}'):.12g}"


def _speed(row: Row) -> str:
    """A row's speed as TOML: one value if its pumps run alike, and else one for each."""
    if max(row.speeds) - min(row.speeds) <= SPEED_TOLERANCE:
        return f'"{100 * row.speed:.3g}%"'
    each = zip(map(quoted, row.pumps), row.speeds, strict=True)
    return inline_table({pump: f'"{100 * speed:.3g}%"' for pump, speed in each})


def _unit_of(quantity: str) -> str:
    return re.sub(r"^\s*[-+]?[\d.]+([eE][-+]?\d+)?", "", quantity).strip()


def _add_stand_ins(station: dict[str, Any]) -> None:
    """Adds made-up figures so that a draft passes validation. `SiteDraft.rows` hides them again."""
    names = station.get("pumps")
    if station.get("flow_control") and isinstance(names, list) and {*map(type, names)} == {str}:
        station["states"] = [{"pumps": [name]} for name in station.pop("pumps")]
    for key in (key for key in _ROWS if isinstance(station.get(key), list)):
        rows = [{"name": row} if isinstance(row, str) else row for row in station[key]]
        power = {} if key == "valves" else {"power": "0 kW"}
        station[key] = [
            {"flow": f"{i + 1} m3/h"} | power | row if isinstance(row, dict) else row
            for i, row in enumerate(rows)
        ]


def _without_tags(document: Any, pump: str) -> list[str]:
    """Removes a pump's tags and columns, which would now be refused, and returns their lines."""
    keys = ("pumps",) if pump in document["stations"] else _BY_PUMP
    lines = []
    for section, key in (("opcua", "pumps"), *(("telemetry", key) for key in keys)):
        if pump in (table := document.get(section, {}).get(key, {})):
            lines += tomlkit.dumps({pump: table[pump]}).strip().splitlines()
            lines[-1] += f"  (from {section}.{key})"
            del table[pump]
    return lines
