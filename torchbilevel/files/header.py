"""Telling a table's titles, column names and data apart."""

from collections import Counter
from collections.abc import Sequence

from .dialect import Row
from .errors import FilePath, InputError, option
from .names import fold
from .numerals import is_numeral, is_value

HEADER_REMEDY = f"Give the row of the column names, or 0 for none, with {option('header', 1)}"


def span(cells: Sequence[str]) -> int:
    """The number of cells up to the last that holds something."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def usual_span(rows: Sequence[Row]) -> int:
    """The most common span of the rows that hold numbers; the wider one in a tie."""
    counts = Counter(span(cells) for _, cells in rows if any(map(is_value, cells)))
    return max(counts or [span(rows[-1][1])], key=lambda width: (counts[width], width))


def find_header(path: FilePath, top: Sequence[Row], known: str | None) -> tuple[int | None, int]:
    """The places in `top`, the first rows, of the column names (if any) and of the first data.

    `known` is a name that the caller expects among the columns.
    """
    width = usual_span(top)
    later = [cells for _, cells in top[len(top) // 2 :][-9:]]
    numeric = [j for j in range(width) if 2 * sum(j < len(c) and is_value(c[j]) for c in later) > len(later)]
    first = next((i for i, (_, cells) in enumerate(top) if _is_data(cells, width, numeric)), len(top))

    def has_known(cells: list[str]) -> bool:
        return known is not None and fold(known) in (fold(cell.lstrip("#")) for cell in cells if not is_numeral(cell))

    def rank(index: int) -> tuple[bool, bool, bool, int, bool]:
        row, cells = top[index]
        # Above a single column, only an empty row tells a title from the name.
        adjoins = width == 1 and first < len(top) and top[first][0] - row == first - index
        return has_known(cells), not cells[0].startswith("#"), sum(map(bool, cells)) >= width, span(cells), adjoins

    def could_name(index: int) -> bool:
        cells = uncomment(top[index][1])
        if top[index][1][0].startswith("#") and (index + 1 < first or span(cells) != width):
            return False
        return has_known(cells) or sum(map(bool, cells)) >= width - 1

    # Of equals the first wins, so that a row of units or of stray words is reported as bad data.
    best = max(filter(could_name, range(first)), key=rank, default=None)
    if first == len(top):
        return best or 0, (best or 0) + 1
    cells = top[first][1]
    # Names may be numbers: wavelengths beside a named target, or the 0, 1, 2 of pandas beside its index.
    if has_known(cells) and (best is None or not has_known(top[best][1])):
        return first, first + 1
    if best is not None:
        return best, best + 1
    if not cells[0] and _counts_from_zero(cells[1:]) and first + 1 < len(top) and top[first + 1][1][0]:
        return first, first + 1
    _check_headless(path, top, first, numeric)
    return None, first


def uncomment(cells: list[str]) -> list[str]:
    """The names in a header that NumPy wrote as a comment."""
    if cells[0].startswith("# "):
        return [cells[0][2:].strip(), *cells[1:]]
    return cells[1:] if cells[0] == "#" else cells


def _is_data(cells: list[str], width: int, numeric: list[int]) -> bool:
    if cells[0].startswith("#") and not is_value(cells[0]):
        return False
    if all(is_value(cell) for cell in cells if cell):
        return True
    values = sum(j < len(cells) and is_value(cells[j]) for j in numeric)
    return values > 0 and 2 * values >= len(numeric) and (span(cells) >= width or is_value(cells[0]))


def _counts_from_zero(cells: list[str]) -> bool:
    return all(cell == str(index) for index, cell in enumerate(cells[: span(cells)]))


def _check_headless(path: FilePath, top: Sequence[Row], first: int, numeric: list[int]) -> None:
    for row, cells in top[:first]:
        if not cells[0].startswith("#") and any(map(is_value, cells)):
            raise InputError(path, "this row may be a title or incomplete data", "Complete it or delete it", row)
    row, cells = top[first]
    for j in numeric:
        if j < len(cells) and cells[j] and not is_value(cells[j]):
            raise InputError(path, "this row mixes names and numbers", HEADER_REMEDY, row, j + 1)
    following = top[first + 1][1] if first + 1 < len(top) else ["0"]
    if span(cells) > 2 and _counts_from_zero(cells) and all("." in cell or "," in cell for cell in following):
        raise InputError(path, "0, 1, 2, ... may be data or the names that pandas gives", HEADER_REMEDY, row)
