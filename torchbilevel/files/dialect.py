"""The options with which a user settles what a table leaves open."""

from collections.abc import Iterable
from dataclasses import dataclass

from .errors import FilePath, InputError, option

Column = str | int
Row = tuple[int, list[str]]

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
_DECIMALS = {"comma": ",", ",": ",", "point": ".", "dot": ".", ".": "."}


@dataclass(frozen=True)
class Dialect:
    """None means that the file decides. A delimiter of " " stands for any run of white space."""

    ignore: tuple[Column, ...] = ()
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None


def make_dialect(
    path: FilePath,
    *,
    ignore: Column | Iterable[Column] | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Dialect:
    """Check the options. Marks also have names, since a bare comma is awkward on a command line."""
    if delimiter is not None:
        delimiter = _DELIMITERS.get(str(delimiter).lower(), str(delimiter))
        if len(delimiter) != 1:
            remedy = f"Give one character, or comma, semicolon, tab or space, to {option('delimiter', 'tab')}"
            raise InputError(path, f"{delimiter!r} is not a delimiter", remedy)
    if decimal is not None:
        if str(decimal).lower() not in _DECIMALS:
            remedy = f"Give comma or point to {option('decimal', 'comma')}"
            raise InputError(path, f"{decimal!r} is not a decimal mark", remedy)
        decimal = _DECIMALS[decimal.lower()]
    if header is not None and (not isinstance(header, int) or header < 0):
        remedy = f"Give the row of the column names, or 0 for none, to {option('header', 1)}"
        raise InputError(path, f"{header!r} is not a row number", remedy)
    if ignore is None:
        ignore = ()
    elif isinstance(ignore, str) or not isinstance(ignore, Iterable):
        ignore = (ignore,)
    return Dialect(tuple(ignore), header, delimiter, decimal, encoding, sheet)
