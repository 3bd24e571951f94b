"""Weather for the forecast: any few quantities, in any units."""

from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd

from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.reader import SeriesTable, read_table
from mpcd_models.errors import InputError

MOST_QUANTITIES = 12
NO_WEATHER = pd.DataFrame(index=pd.DatetimeIndex([], tz="UTC"))


def read_weather(path: Path, zone: ZoneInfo, hints: Hints) -> SeriesTable:
    table = read_table(path, zone, hints)
    if (count := table.values.shape[1]) > MOST_QUANTITIES:
        raise InputError(
            f"{path}: has {count} columns of weather, and the limit is {MOST_QUANTITIES};"
            " keep those that matter, such as temperature and rain"
        )
    return table
