"""Patterns: an entry whose key is "{pump}", or the like, stands for one entry for every pump."""

from collections.abc import Mapping, Sequence
from typing import Any

Names = Mapping[str, Sequence[Mapping[str, str]]]
"""By placeholder: for each thing that it stands for, the names that fill the placeholders."""


def names_of(
    stations: Mapping[str, Sequence[str]], tanks: Sequence[str], valves: Sequence[str]
) -> Names:
    """What each placeholder stands for. `stations` gives each station's pumps."""
    return {
        "{pump}": [{"{pump}": p, "{station}": s} for s, pumps in stations.items() for p in pumps],
        "{station}": [{"{station}": station} for station in stations],
        "{tank}": [{"{tank}": tank} for tank in tanks],
        "{valve}": [{"{valve}": valve} for valve in valves],
    }


def expanded(table: Any, names: Names) -> Any:
    """The table with its patterns written out. An entry under a real name overrides their keys."""
    if not isinstance(table, dict):
        return table
    own = {key: entry for key, entry in table.items() if key not in names}
    made = {
        filling[key]: _filled(table[key], filling)
        for key in names.keys() & table.keys()
        for filling in names[key]
    }
    both = (k for k in own if isinstance(own[k], dict) and isinstance(made.get(k), dict))
    return made | own | {key: made[key] | own[key] for key in both}


def _filled(value: Any, filling: Mapping[str, str]) -> Any:
    if isinstance(value, dict):
        return {key: _filled(each, filling) for key, each in value.items()}
    for placeholder, name in filling.items() if isinstance(value, str) else ():
        value = value.replace(placeholder, name)
    return value
