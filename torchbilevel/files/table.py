"""Rows of cells as named columns of numbers."""

import math
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from .delimited import find_delimiter, split_rows
from .dialect import Dialect, Row
from .errors import SAVE_AGAIN, FilePath, InputError, listing, note, option, quote
from .excel import sheet_rows
from .header import HEADER_REMEDY, find_header, span, uncomment, usual_span
from .names import Names, numbered
from .nist import is_nist, nist_rows
from .numerals import find_decimal, is_numeral, is_value, to_float

_TOP_ROWS = 200
# What pandas and readr call an index column after they have read it once.
_UNNAMED = re.compile(r"|unnamed: 0(\.\d+)?|\.\.\.1", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


class Table:
    """A table whose header is known and whose numbers are parsed on request.

    `content` is a workbook's bytes or a text's lines. `known` is a column name that helps to find the header.
    With `labelled`, a first column of text holds row names even if it has a name of its own.
    """

    def __init__(
        self,
        path: FilePath,
        content: bytes | list[str],
        dialect: Dialect,
        known: str | None = None,
        labelled: bool = False,
    ) -> None:
        self.path, self.dialect = path, dialect
        self.delimiter: str | None = None
        self._all_rows = self._open(content)
        self.header_row, self._start, names = self._locate(known)
        self._top = list(islice(self.rows(), _TOP_ROWS))
        if not self._top:
            raise InputError(path, "there are no rows of data", SAVE_AGAIN, self.header_row)
        width = usual_span(self._top)
        self._short = names is not None and self._header_is_short(names, width)
        if names is None:
            self.names = list(numbered(width))
        else:
            used = max(span(names), *(span(cells) - self._short for _, cells in self._top))
            self.names = [""] * self._short + names[:used]
            self.names += [""] * (width - len(self.names))
        if width == 1 and dialect.header is None and names and re.search(r"(?<![\w.])\d", names[0]):
            note(path, f"{quote(names[0])} was taken as the column's name, not as a value")
        self.lookup = Names(path, self.names, "column", self.header_row)
        ignored = {self.lookup.find(name, f"Correct {option('ignore', '[NAME]')}") for name in dialect.ignore}
        self._blank = self._blank_columns()
        self.columns = [j for j in range(len(self.names)) if j not in ignored and j not in self._blank]
        self.label_column = self._find_labels(labelled)
        if self.label_column is not None:
            self.columns.remove(self.label_column)
            if not labelled:
                note(path, f"column {self.label_column + 1} has no name, so it was taken as row names, not as data")

    def rows(self) -> Iterator[Row]:
        """The rows below the header."""
        return islice(self._all_rows(), self._start, None)

    def texts(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self._full_rows()]

    def numbers(self, columns: Sequence[int], infinite: bool = False) -> np.ndarray:
        """These columns as a float64 matrix."""
        for j in columns:
            if not self.names[j]:
                remedy = (
                    f"Name it, or leave it out with {option('ignore', f'[{j + 1}]')}. "
                    "If the names sit one column too far left, start the header with an empty cell"
                )
                raise InputError(self.path, "the column has values but no name", remedy, self.header_row, j + 1)

        def chosen() -> Iterator[Row]:
            return ((row, [cells[j] for j in columns]) for row, cells in self._full_rows())

        decimal = self.dialect.decimal or find_decimal(self.path, chosen(), self.delimiter)
        values, count = array("d"), 0
        for row, cells in chosen():
            parsed = _plain_numbers(cells, decimal)
            if parsed is None:
                parsed = [self._number(cell, decimal, infinite, row, j) for cell, j in zip(cells, columns, strict=True)]
            values.extend(parsed)
            count += 1
        return np.frombuffer(values).reshape(count, len(columns))

    def _open(self, content: bytes | list[str]) -> Callable[[], Iterable[Row]]:
        if isinstance(content, bytes):
            rows = sheet_rows(self.path, content, self.dialect)
        elif is_nist(content):
            rows = nist_rows(self.path, content)
        else:
            self.delimiter = delimiter = find_delimiter(content, self.dialect)
            return lambda: split_rows(self.path, content, delimiter)
        return lambda: rows

    def _locate(self, known: str | None) -> tuple[int | None, int, list[str] | None]:
        """The header's row number, how many rows come before the data, and the names."""
        given = self.dialect.header
        top = list(islice(self._all_rows(), _TOP_ROWS + (given or 0)))
        if not top:
            raise InputError(self.path, "there are no rows of data", SAVE_AGAIN)
        if given is None:
            header, start = find_header(self.path, top, known)
        elif given == 0:
            header, start = None, 0
        else:
            header = next((index for index, (row, _) in enumerate(top) if row == given), None)
            if header is None:
                raise InputError(self.path, "this row is empty, so it is not the header", HEADER_REMEDY, given)
            start = header + 1
        titles = [" ".join(filter(None, cells)) for _, cells in top[: start if header is None else header]]
        if titles and given is None:
            note(self.path, f"the text above the table was left out: {listing(titles)}")
        if header is None:
            return None, start, None
        return top[header][0], start, uncomment(top[header][1])

    def _header_is_short(self, names: list[str], width: int) -> bool:
        """R leaves out the name of the column that holds its row names."""
        row, cells = self._top[0]
        if len(names) >= len(cells):
            return len(names) == width - 1
        counted = len(self._top) > 1 and all(cells[0] == str(i) for i, (_, cells) in enumerate(self._top, 1))
        if counted and span(names) == width == len(cells) - 1 and self.dialect.header is None:
            cause = "each row ends in a spare delimiter, or else starts with R's row number and lacks its last value"
            remedy = f"Fill in the values, or confirm the header with {option('header', self.header_row)}"
            raise InputError(self.path, cause, remedy, row, len(cells))
        return span(names) == width - 1

    def _blank_columns(self) -> set[int]:
        """Margins and spacers: columns with neither a name nor, in the first rows, a value."""
        unnamed = (j for j, name in enumerate(self.names) if not name or (self.header_row is None and j == 0))
        return {j for j in unnamed if not any(j < len(cells) and cells[j] for _, cells in self._top)}

    def _find_labels(self, labelled: bool) -> int | None:
        if labelled and (titled := [j for j in self.columns if self.names[j].lower() == "name"]):
            return titled[0]
        first = next((j for j in range(len(self.names)) if j not in self._blank), None)
        if first is None or first not in self.columns:
            return None
        cells = [cells[first] for _, cells in self._top if first < len(cells)]
        name = self.names[first]
        if labelled and len(self.columns) > 1 and not any(map(is_value, cells)):
            return first
        if not _UNNAMED.fullmatch(name):
            return None
        if self._short and len(self.names) == 2 and self.delimiter == "," and self.dialect.delimiter is None:
            rows = [",".join(cells) for _, cells in self._top]
            if all(re.fullmatch(r"[+-]?\d+(,\d+)?", row) for row in rows):
                remedy = f"Set {option('decimal', 'comma')} or {option('delimiter', 'comma')}"
                cause = f"{quote(rows[0])} may be one number or two cells"
                raise InputError(self.path, cause, remedy, self._top[0][0])
        # Fractions, and repeats where R allows none, point to data whose name is missing.
        fractions = all(map(is_numeral, cells)) and not all(re.fullmatch(r"\d+(\.0)?", cell) for cell in cells)
        return None if fractions or (self._short and len(set(cells)) < len(cells)) else first

    def _full_rows(self) -> Iterator[Row]:
        width = len(self.names)
        for row, cells in self.rows():
            if len(cells) < width and self.delimiter is None:
                cells = cells + [""] * (width - len(cells))
            if len(cells) < width or any(cells[width:]):
                count = len(cells) if len(cells) < width else span(cells)
                cause = f"the row has {count} cell{'s' * (count != 1)} where the table has {width}"
                remedy = (
                    "Complete or delete the row, or copy the file again if it was cut short. "
                    f"If cells are split wrongly, set {option('delimiter', 'semicolon')}"
                )
                raise InputError(self.path, cause, remedy, row, min(count, width) + 1)
            for j in self._blank:
                if cells[j]:
                    raise InputError(self.path, "the column has a value but no name", "Name or clear it", row, j + 1)
            yield row, cells
        # A summary looks like data once the column with its label has been set aside.
        for j in range(width):
            if self.names[j].lower() == "name" and j == self.label_column:
                continue
            if _SUMMARY.fullmatch(cells[j]) and all(other[j : j + 1] != [cells[j]] for _, other in self._top[:-1]):
                cause = f"the last row, {quote(cells[j])}, looks like a summary and not like data"
                raise InputError(self.path, cause, "Delete the row, or rename it if it is data", row, j + 1)

    def _number(self, cell: str, decimal: str, infinite: bool, row: int, column: int) -> float:
        value = to_float(cell, decimal, grouped=self.dialect.decimal is not None)
        if math.isfinite(value) or (infinite and math.isinf(value)):
            return value
        name = self.names[column]
        key = name if self.header_row and re.fullmatch(r"[A-Za-z_][\w.]*", name, re.ASCII) else column + 1
        leave_out = f"leave the column out with {option('ignore', f'[{key}]')}"
        if not cell:
            cause, remedy = "the cell is empty", f"Fill it in, delete the row, or {leave_out}"
        elif is_numeral(re.sub(r"[\s']", "", cell)) and not math.isinf(value):
            cause = f"{quote(cell)} is not a plain number with the decimal mark {decimal!r}"
            mark = "comma" if decimal == "," else "point"
            remedy = f"Correct it, or allow thousands separators by confirming that mark with {option('decimal', mark)}"
        else:
            cause = f"{quote(cell)} is not a finite number"
            remedy = f"Replace it with a number, delete the row, or {leave_out}"
        raise InputError(self.path, cause, remedy, row, name if self.header_row else column + 1)


def _plain_numbers(cells: list[str], decimal: str) -> list[float] | None:
    """The quick way through a row. None if any cell needs a closer look."""
    text = "".join(cells)
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        values = list(map(float, cells if decimal == "." else [cell.replace(",", ".") for cell in cells]))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None
