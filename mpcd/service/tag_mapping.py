"""From patterns such as "status={pump}.Running" to the keys of [opcua]."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit

from mpcd.service.browse import as_path, chosen_tags, names_of
from mpcd.site.load import LIMIT_MB, site_from
from mpcd.site.scaling import PERCENT
from mpcd.site.site import Site
from mpcd.site.tags import PumpTags
from mpcd_adapters.files import read_text, write_text
from mpcd_adapters.opcua.browsing import ServerTag
from mpcd_adapters.opcua.client import OpcUaClient
from mpcd_adapters.units import Kind, factor
from mpcd_models.errors import InputError, suggest

Key = tuple[str, ...]
"""An entry's path in [opcua]."""
MEASURED = {
    "level": ("tanks", "tank"),
    "second_level": ("second_levels", "tank"),
    "outflow": ("outflows", "tank"),
    "flow": ("flows", "station"),
    "power": ("power", "station"),
    "flow_setpoint": ("flow_setpoints", "station"),
}
"""By use: its table in [opcua], and what that table's keys usually name."""
OF_SITE = "enable", "heartbeat", "remote"
_PLACEHOLDER = re.compile(r"\{(pump|station|tank|valve)\}")


@dataclass(frozen=True)
class Pattern:
    use: str
    name: str | None
    """The one tank, station or pump that the pattern is for, if it is not for all."""
    text: str

    @classmethod
    def parse(cls, flag: str) -> "Pattern":
        key, _, text = flag.partition("=")
        use, _, name = key.strip().partition(".")
        if not text.strip():
            raise InputError(f'--map {flag}: write it like "status={{pump}}.Running"')
        if use not in (known := [*MEASURED, *OF_SITE, *PumpTags.model_fields]):
            raise InputError(f"--map {flag}: unknown key; {suggest(use, known)}")
        if len(_PLACEHOLDER.findall(text)) > 1:
            raise InputError(f"--map {flag}: give one name in braces, and * for the rest")
        return cls(use, name or None, as_path(text.strip()))

    @property
    def by(self) -> str:
        found = _PLACEHOLDER.search(self.text)
        return found[1] if found else MEASURED[self.use][1] if self.use in MEASURED else "pump"

    def key(self, name: str, valves: Sequence[str]) -> Key:
        if self.use in MEASURED:
            return MEASURED[self.use][0], name
        part = "valves" if self.by == "valve" or name in valves else "pumps"
        return (self.use,) if self.use in OF_SITE else (part, name, self.use)

    def regex(self, name: str | None) -> re.Pattern[str]:
        """Matches the end of a tag's path. Without a name, it captures one."""
        own = re.escape(as_path(name)) if name else "([^.]+)"
        around = _PLACEHOLDER.split(self.text)[::2]
        parts = (re.escape(part).replace(r"\*", ".*") for part in around)
        return re.compile(rf"(?:^|\.){own.join(parts)}$", re.IGNORECASE)


@dataclass(frozen=True)
class TagMap:
    entries: dict[Key, Any]
    notes: list[str]

    def text(self) -> str:
        """The entries as lines for a site file."""
        document = tomlkit.document()
        self._add_to(document)
        return tomlkit.dumps(document)

    def write(self, site: Site, out: Path) -> str | None:
        """A copy of the site file with these tags. Returns what it still lacks, if anything."""
        document: Any = tomlkit.parse(read_text(site.path, LIMIT_MB))
        document.setdefault("opcua", tomlkit.table())["endpoint"] = site.opcua.endpoint
        self._add_to(document)
        write_text(out, text := tomlkit.dumps(document))
        try:
            site_from(out, tomllib.loads(text))
        except InputError as error:
            return str(error)
        return None

    def _add_to(self, document: Any) -> None:
        for (*parents, last), entry in self.entries.items():
            table = document
            for key in ("opcua", *parents):
                if key not in table:
                    table[key] = {}
                table = table[key]
            if isinstance(entry, dict):
                entry, keys = tomlkit.inline_table(), entry
                entry.update(keys)
            table[last] = entry


def map_tags(
    site: Site | None, client: OpcUaClient, under: str, flags: Sequence[str], units: Sequence[str]
) -> TagMap:
    """Find tags by the patterns of `--map`. Without a site, the names are whatever fits them."""
    patterns, notes = sorted(map(Pattern.parse, flags), key=lambda p: bool(p.name)), list[str]()
    given = {use: unit for use, _, unit in (flag.partition("=") for flag in units)}
    for use in given.keys() - {pattern.use for pattern in patterns}:
        raise InputError(f'--unit {use}: write it like "level=m", with a key that --map has')

    def matching(tags: list[ServerTag]) -> dict[tuple[Key, str], ServerTag]:
        found: dict[tuple[Key, str], ServerTag | str] = {}
        for pattern in patterns:
            for name, tag in _matches(site, pattern, tags):
                found[pattern.key(name, site.plant.valves if site else ()), pattern.use] = tag
        notes.extend(
            f"{'.'.join(k)}: {why}" for (k, _), why in found.items() if isinstance(why, str)
        )
        return {key: tag for key, tag in found.items() if isinstance(tag, ServerTag)}

    entries = {}
    for (key, use), tag in chosen_tags(client, under, matching).items():
        entries[key], lacking = _entry(use, tag, given)
        notes += [f"{'.'.join(key)}: {lacking}"] if lacking else []
    return TagMap(entries, notes)


def _matches(
    site: Site | None, pattern: Pattern, tags: Sequence[ServerTag]
) -> Iterator[tuple[str, ServerTag | str]]:
    """By name: its tag, or why it has none."""
    names = _names(site, pattern, tags)
    for name in names:
        regex = pattern.regex(name)
        own = [tag for tag in tags if any(map(regex.search, names_of(tag)))]
        if len(own) > 1:
            yield name, f"both {own[0].path} and {own[1].path} fit; lengthen it, or use --under"
        else:
            sought = pattern.text.replace(f"{{{pattern.by}}}", name)
            yield name, own[0] if own else f'no tag ends in "{sought}"'
    if not names:
        yield f"{{{pattern.by}}}", f'no tag fits "{pattern.text}"'


def _names(site: Site | None, pattern: Pattern, tags: Sequence[ServerTag]) -> Sequence[str]:
    if pattern.name or pattern.use in OF_SITE:
        return [pattern.name or ""]
    names: Sequence[str] = ()
    if site:
        plant, stations = site.plant, [station.name for station in site.plant.stations]
        by = {"pump": plant.pumps, "station": stations, "tank": plant.tank_names}
        names = by.get(pattern.by, plant.valves)
    if not _PLACEHOLDER.search(pattern.text) and len(names) != 1:
        mend = f"put {{{pattern.by}}} in the pattern, or write {pattern.use}.NAME={pattern.text}"
        raise InputError(f"--map {pattern.use}: {mend}")
    regex = pattern.regex(None)
    fitting = (found[1] for tag in tags for found in map(regex.search, names_of(tag)) if found)
    return names if site else list(dict.fromkeys(fitting))


def _entry(use: str, tag: ServerTag, given: Mapping[str, str]) -> tuple[Any, str | None]:
    """A tag's entry in the site file, and a note on what the server does not say of it."""
    if use == "speed":
        with suppress(KeyError, ValueError):
            return {"node": tag.node, "full": float(given[use])}, None
        if tag.range or tag.unit == PERCENT:
            return {"node": tag.node, "full": tag.range[1] if tag.range else 100}, None
        return {"node": tag.node}, "has no range; give its full speed, as in --unit speed=50"
    unit = given.get(use, tag.unit)
    if use not in MEASURED:
        scaled = use.endswith("_level") and unit and unit != PERCENT
        return ({"node": tag.node, "unit": unit} if scaled else tag.node), None
    entry: dict[str, Any] = {"node": tag.node, "unit": unit}
    if unit == PERCENT:
        return entry, "is in percent; add its range to the site file"
    try:
        counts = factor(unit, *Kind)[1] in (Kind.VOLUME, Kind.ENERGY)
    except InputError:
        return entry, f"has no unit that mpcd knows; give it with --unit {use}=UNIT"
    if counts and use in ("flow", "outflow", "power"):
        entry["totaliser"] = True
    return entry, None
