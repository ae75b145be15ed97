"""An Excel sheet as rows of cells."""

import io
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from .cells import as_cell
from .dialect import Dialect, Row
from .errors import FilePath, InputError, listing, note, option, quote, reading, require
from .names import Names
from .numerals import is_numeral


def sheet_rows(path: FilePath, data: bytes, dialect: Dialect) -> list[Row]:
    openpyxl = require("openpyxl", "excel", path)
    with reading(path, "an Excel workbook"), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving, and nothing is saved here.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        try:
            return list(_rows(_choose_sheet(path, book.worksheets, dialect), dialect.decimal or "."))
        finally:
            book.close()


def _choose_sheet(path: FilePath, sheets: list[Any], dialect: Dialect) -> Any:
    remedy = f"Choose one with {option('sheet', 'NAME')}"
    if dialect.sheet is not None:
        return sheets[Names(path, [sheet.title for sheet in sheets], "sheet").find(dialect.sheet, remedy)]
    if len(sheets) == 1:
        return sheets[0]
    filled = [s for s in sheets if any(any(map(is_numeral, cells)) for _, cells in islice(_rows(s, "."), 200))]
    if not filled:
        raise InputError(path, f"none of the sheets {listing([s.title for s in sheets])} starts with numbers", remedy)
    if len(filled) > 1:
        raise InputError(path, f"several sheets hold numbers: {listing([s.title for s in filled])}", remedy)
    note(path, f"the sheet {quote(filled[0].title)} was read, since no other holds numbers")
    return filled[0]


def _rows(sheet: Any, decimal: str) -> Iterator[Row]:
    # Some programs declare a wrong extent, which would cut the table or pad it without end.
    sheet.reset_dimensions()
    for row, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [as_cell(value, decimal) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield row, cells
