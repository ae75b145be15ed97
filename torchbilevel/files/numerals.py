"""Numbers as text."""

import math
import re
from collections.abc import Callable, Sequence

from .cells import GAP
from .errors import FilePath, InputError, note, option, quote

BOOLEANS = {"true": 1.0, "false": 0.0}

_NUMERAL = re.compile(r"[+-]?[.,]?\d[\d.,'\xa0\u202f]*([eEdD][+-]?\d+)?")
_NO_VALUE = re.compile(r"NA|[+-]?(?i:nan|inf|infinity|n/a|null|none)|#[A-Z/0]+[!?]?|[-?.]")
# 1,234 and 1.234 are each a fraction in one country and a whole number in another.
_EITHER = r"[+-]?[1-9]\d{0,2}MARK\d{3}(?='?(?![^\0]))"
# These search a column whose cells each follow a NUL.
_UNCLEAR = {mark: re.compile(rf"\0'?({_EITHER.replace('MARK', re.escape(mark))})") for mark in ".,"}
_MARKED = re.compile(rf"\0(?!{_EITHER.replace('MARK', '[.,]')})([^\0.,]*+[.,][^\0]*)")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '\xa0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '\xa0\u202f]\d{3})+(,\d*)?"),
}
# No country marks decimals with these, so they can only separate thousands.
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(['\xa0\u202f]\d{3})+")
# East Asian keyboards type full-width signs. Python reads their digits by itself.
_SIGNS = str.maketrans("．＋－−", ".+--")


def is_numeral(cell: str) -> bool:
    """Whether a cell is a number in any country's spelling."""
    return _NUMERAL.fullmatch(cell if cell.isascii() else cell.translate(_SIGNS)) is not None


def is_value(cell: str) -> bool:
    """Whether a cell is a number, or one of the marks that stand in for one, such as NA."""
    return is_numeral(cell) or _NO_VALUE.fullmatch(cell) is not None


def is_datum(cell: str) -> bool:
    """Whether a cell is a value, a Boolean or a number in single quotes. The last two may also be names."""
    return is_value(unquoted(cell)) or cell.lower() in BOOLEANS


def is_unclear(cell: str) -> bool:
    """Whether a number's one mark may be for decimals or for thousands."""
    return any(pattern.match(GAP + cell) for pattern in _UNCLEAR.values())


def unquoted(cell: str) -> str:
    """A number without the single quotes that Weka and MATLAB put around it."""
    return cell[1:-1] if cell[:1] == cell[-1:] == "'" and is_numeral(cell[1:-1]) else cell


def to_float(cell: str, decimal: str = ".", grouped: bool = False) -> float:
    """The value of a cell, or NaN if it has none. `grouped` allows thousands separators in whole numbers too."""
    cell = unquoted(cell if cell.isascii() else cell.translate(_SIGNS))
    if (grouped or decimal in cell or _SPACED.fullmatch(cell)) and _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-{decimal}]", "", cell)
    if "_" in cell or (decimal == "," and "." in cell):
        return math.nan
    try:
        # Fortran writes its exponents with a D.
        return float(cell.replace(decimal, ".").replace("D", "e").replace("d", "e"))
    except ValueError:
        return math.nan


def number(path: FilePath, field: str, row: int, column: int | str, infinite: bool = False) -> float:
    """A field of a format that prescribes the decimal point."""
    value = math.nan if "," in field else to_float(field)
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise InputError(path, f"{quote(field)} is not a finite number", "Write a number such as 12.5", row, column)
    return value


def clear_mark(columns: Sequence[str]) -> str | None:
    """The decimal mark of the first number that can be read in one way only. Each cell follows a GAP."""
    for column in columns:
        for found in _MARKED.finditer(column):
            cell = unquoted(found[1])
            mark = max(".,", key=cell.rfind)
            if is_numeral(cell) and cell.count(mark) == 1 and not is_unclear(cell):
                return mark
    return None


def find_decimal(
    path: FilePath, columns: Sequence[str], line: Callable[[int], int], delimiter: str | None, usual: str | None
) -> str:
    """The clear decimal mark, or else the `usual` one, or else a guess or a question.

    Each column has GAP before every cell. `line` gives the row in the file for a place in a column.
    """
    if delimiter != ";" and usual != "," and not any("," in column for column in columns):
        return "."
    if mark := clear_mark(columns) or usual:
        return mark
    firsts = {mark: next(filter(None, map(pattern.search, columns)), None) for mark, pattern in _UNCLEAR.items()}
    point, comma = firsts["."], firsts[","]
    if comma and (delimiter != ";" or point):
        remedy = f"Give the decimal mark, comma or point, with {option('decimal', 'comma')}"
        row = line(comma.string.count(GAP, 0, comma.start()))
        raise InputError(path, f"the comma in {quote(comma[1])} may mark decimals or thousands", remedy, row)
    if delimiter == ";" and (unclear := comma or point):
        other = "point" if comma else "comma"
        note(path, f"{unclear[1]} was read as a fraction; if it is thousands, set {option('decimal', other)}")
    return "," if comma else "."
