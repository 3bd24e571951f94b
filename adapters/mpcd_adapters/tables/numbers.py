"""Cells as numbers: decimal marks, grouped digits, and the words that historians write."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np
import pandas as pd

from mpcd_adapters.tables.hints import Decimal
from mpcd_adapters.tables.names import tidy
from mpcd_models.errors import InputError
from mpcd_models.profile import Floats

MARKS = {Decimal.POINT: ".", Decimal.COMMA: ","}
LARGEST = 1e15
"""Historians write the largest float for a value that they lack."""
_ON = "on true yes run running started active open opened ein an auf marche aan encendido acceso"
_OFF = "off false no stop stopped inactive closed close aus zu arrêt uit apagado spento"
SWITCH_WORDS = dict.fromkeys(_ON.split(), 1.0) | dict.fromkeys(_OFF.split(), 0.0)
NULLS = ["NULL", "null", "Null", "None", "\\N", "(null)", "[NULL]", "<null>", "NaN", "nan"]
"""How exports of a database write a cell that holds nothing."""
CURRENCY_SIGN = re.compile(r"[$€£¥₹]")
"""A spreadsheet writes it into each cell of a column that is formatted as money."""
_SIGN_AT_AN_END = re.compile(rf"^([-(]?){CURRENCY_SIGN.pattern}\s?|\s?{CURRENCY_SIGN.pattern}$")
_GROUPING = " '\u2019\xa0\u202f\u2009"
_NUMBER = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for decimal, mark, other in [(Decimal.POINT, ".", ","), (Decimal.COMMA, ",", ".")]
}
_PLAIN = {
    Decimal.POINT: str.maketrans("", "", f",{_GROUPING}"),
    Decimal.COMMA: str.maketrans(",", ".", f".{_GROUPING}"),
}


def _signed(cell: str) -> str:
    """The cell without a currency sign, and with "-5" where accountants write "(5)" or "5-"."""
    cell = _SIGN_AT_AN_END.sub(r"\1", tidy(cell).replace("\u2212", "-"), count=1)
    return re.sub(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", cell)


@lru_cache(maxsize=4096)
def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(_signed(cell)) for pattern in _NUMBER.values())


def decimal_of(cells: Iterable[str], separator: str) -> tuple[Decimal | None, str]:
    """The mark that most cells call for, and a cell that reads both ways if there is one."""
    votes: Counter[Decimal] = Counter()
    doubtful = ""
    for cell in (_signed(cell) for cell in cells if "." in cell or "," in cell):
        fits = [decimal for decimal, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            votes[fits[0]] += 1
        elif fits and not doubtful:
            doubtful = cell
    if not votes and separator == "," and "." in doubtful:
        return Decimal.POINT, ""
    return max(votes, key=votes.__getitem__, default=None), doubtful


def read_numbers(
    cells: "pd.Series[str]", decimal: Decimal, words: Mapping[str, float], strict: bool = True
) -> tuple[Floats, "pd.Series[str]"]:
    """The values, and by position the cells that hold a word. The index of `cells` is the row.

    A word that is not in `words` gives NaN. If `strict`, one that begins like a number is refused.
    """
    if cells.dtype.kind in "fiu":
        values, said = cells.to_numpy(float, copy=True), pd.Series([], dtype=object)
    else:
        codes, distinct = pd.factorize(cells.to_numpy(object))
        plain = texts = [*map(str, distinct), ""]  # an empty cell has the code -1
        if decimal is Decimal.COMMA:
            plain = "\0".join(texts).replace(".", "!").replace(",", ".").split("\0")
        numbers = np.array(pd.to_numeric(np.array(plain, object), errors="coerce"), float)
        labels = np.full(len(texts), "", object)
        for i in np.flatnonzero(np.isnan(numbers)):
            if _NUMBER[decimal].fullmatch(cell := _signed(texts[i])):
                numbers[i] = float(cell.translate(_PLAIN[decimal]))
            elif strict and re.match(r"[-+.,]*\d(?!\.#)", cell):
                flag = ", or give --decimal" if is_number(cell) else ""
                raise InputError(
                    f'row {cells.index[codes == i][0]}: "{cell[:40]}" is not a number'
                    f" with a decimal {decimal}; mend it, or leave the cell empty{flag}"
                )
            else:
                numbers[i], labels[i] = words.get(cell.casefold(), np.nan), cell[:40]
        values, worded = numbers[codes], np.flatnonzero((labels != "")[codes])
        said = pd.Series(labels[codes[worded]], worded, object)
    if len(absurd := np.flatnonzero(np.abs(values) > LARGEST)):
        said = pd.concat([said, pd.Series([f"{v:g}" for v in values[absurd]], absurd, object)])
        values[absurd] = np.nan
    return values, said
