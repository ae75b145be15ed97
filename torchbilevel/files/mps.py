"""Linear and quadratic programs in MPS form, fixed or free.

The parser is our own because HiGHS drops an entry in an undeclared row without an error, and names no line.
"""

import math
import re
from array import array

import numpy as np
from scipy import sparse

from .cplex import is_lp, parse_lp
from .errors import SAVE_AGAIN, FilePath, InputError, listing, note, quote, reading
from .numerals import is_numeral, number
from .program import LinearProgram, check_bounds
from .source import read_lines

# QMATRIX lists the whole matrix of the objective's quadratic part, and the other two list one triangle.
_QUADRATIC = {"QUADOBJ", "QSECTION", "QMATRIX"}
_SECTIONS = {"NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA", *_QUADRATIC}
_UNSUPPORTED = {"QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS"}
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
# Writers spell infinity as 1e20 or 1e30.
_INFINITE = 1e20


def read_mps(path: FilePath, *, encoding: str | None = None) -> LinearProgram:
    """A program in MPS form, or in CPLEX's LP form."""
    with reading(path, "an MPS or LP file"):
        lines = read_lines(path, encoding)
        if is_lp(lines):
            return parse_lp(path, lines)
        words = {word.upper() for word in map(str.strip, lines) if word.isalpha()}
        if "ROWS" not in words:
            raise InputError(
                path,
                "it has no ROWS section, nor does it open with Minimize or Maximize",
                "Give a whole program in MPS form, or in CPLEX's LP form",
            )
        if "ENDATA" not in words:
            raise InputError(path, "the file ends before ENDATA, so it is cut short", SAVE_AGAIN, len(lines))
        # Only names with spaces need the fixed columns. The form that gets further is the file's own.
        faults = []
        for fixed in (False, True):
            parser = _Parser(path, fixed)
            try:
                parser.parse(lines)
            except InputError as fault:
                faults.append(fault)
            else:
                return parser.program()
        raise max(faults, key=lambda fault: fault.row or 0)


class _Parser:
    def __init__(self, path: FilePath, fixed: bool) -> None:
        self.path, self.fixed, self.line = path, fixed, 0
        self.maximise = False
        self.objective: str | None = None
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.variables: dict[str, int] = {}
        self.entry_rows, self.entry_columns, self.entry_lines = array("q"), array("q"), array("q")
        self.entries = array("d")
        self.sides: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.low: dict[int, float] = {}
        self.high: dict[int, float] = {}
        self.set_names: dict[str, str] = {}
        self.in_integers = False
        self.integers: dict[str, int] = {}
        self.squares: dict[tuple[int, int], float] = {}
        self.square_lines: dict[tuple[int, int], int] = {}
        self.doubts: list[str] = []

    def fault(self, cause: str, remedy: str = "Correct the row") -> InputError:
        return InputError(self.path, cause, remedy, self.line)

    def parse(self, lines: list[str]) -> None:
        section = ""
        for self.line, text in enumerate(lines, 1):
            fields = text.split()
            if not fields or (fields[0].startswith("*") and self.is_comment(section, text, fields)):
                # PuLP records the sense in this comment alone.
                self.maximise |= text.strip().upper() == "*SENSE:MAXIMIZE"
                continue
            word = fields[0].upper()
            before_rows = section in ("", "NAME", "OBJSENSE", "OBJNAME")
            if word in _UNSUPPORTED and not text[0].isspace() and len(fields) < 3:
                raise self.fault(f"the section {word} is not a linear constraint", "Remove it to solve the rest")
            # A variable or a set may be called RHS or NAME too, but then more fields follow.
            if word in _SECTIONS and (before_rows or len(fields) <= 1 + (word in ("OBJSENSE", "QSECTION"))):
                section, fields = word, fields[1:]
                if section == "QSECTION" and fields and self.rows.get(row := fields.pop()) != self.objective_row():
                    raise self.fault(f"the constraint {quote(row)} is quadratic", "Keep squares to the objective")
                if section == "ENDATA":
                    return
                if section == "NAME" or not fields:
                    continue
            elif self.fixed and not before_rows:
                fields = self.fixed_fields(text)
            self.take(section, fields)

    def is_comment(self, section: str, text: str, fields: list[str]) -> bool:
        """A star opens a comment in the first column only, and Xpress writes names such as *RHS*.

        People indent comments all the same, so a starred line is data only if it has the form of data.
        """
        is_name = re.fullmatch(r"\*[^*]+\*", fields[0]) is not None
        if section == "OBJNAME":
            return not (is_name and len(fields) == 1 and text[0].isspace())
        if section not in ("COLUMNS", *self.sides, *_QUADRATIC) or not (len(fields) > 1 and is_numeral(fields[-1])):
            return True
        known = self.variables if section in _QUADRATIC else self.rows
        has_form = fields[-2] in known or (is_name and len(fields) in (3, 5))
        is_data = (
            has_form and text[0].isspace() and fields[0].strip("*") != "" and (len(fields) % 2 or fields[0] in known)
        )
        if is_data and not is_name:
            self.doubts.append(f"row {self.line} was read as data; to make it a comment, put its * in the first column")
        elif has_form and not is_data and (is_name or text[0].isspace()):
            self.doubts.append(f"row {self.line} looks like data, but was taken as a comment for its *")
        return not is_data

    def fixed_fields(self, text: str) -> list[str]:
        fields = [field for start, end in _FIXED_FIELDS if (field := text[start:end].strip())]
        if " ".join(fields).split() != text.split():
            raise self.fault("the fields are not in the columns of fixed MPS")
        return fields

    def take(self, section: str, fields: list[str]) -> None:
        if section == "COLUMNS":
            self.take_column(fields)
        elif section == "ROWS":
            self.take_row(fields)
        elif section in self.sides:
            self.take_side(section, fields)
        elif section == "BOUNDS":
            self.take_bound(fields)
        elif section in _QUADRATIC:
            self.take_square(section, fields)
        elif section == "OBJNAME":
            self.objective = fields[0]
        elif section == "OBJSENSE" and fields[0].upper()[:3] in ("MIN", "MAX"):
            self.maximise = fields[0].upper()[:3] == "MAX"
        else:
            remedy = "Write MIN or MAX" if section == "OBJSENSE" else "Start a comment with *, or delete the row"
            raise self.fault(f"{quote(' '.join(fields))} is not expected here", remedy)

    def take_row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "E", "L", "G"):
            raise self.fault(f"{quote(' '.join(fields))} is not a type (N, E, L or G) and a name")
        if fields[1] in self.rows:
            raise self.fault(f"the constraint {quote(fields[1])} is declared twice", "Rename one")
        self.rows[fields[1]] = len(self.kinds)
        self.kinds.append(fields[0].upper())

    def pairs(self, fields: list[str], offset: int, infinite: bool) -> list[tuple[int, float]]:
        """The (constraint, value) pairs that follow the first `offset` fields."""
        pairs: list[tuple[int, float]] = []
        for at in range(offset, len(fields), 2):
            name = fields[at]
            if pairs and name.startswith("$") and name not in self.rows:
                break  # GLPK's comments
            if at + 1 == len(fields):
                raise self.fault(f"{quote(name)} has no value, or a field before it is missing")
            if name not in self.rows:
                raise self.fault(f"the constraint {quote(name)} is not in ROWS", "Declare it, or correct the name")
            pairs.append((self.rows[name], number(self.path, fields[at + 1], self.line, at + 2, infinite)))
        if not pairs:
            raise self.fault(f"{quote(fields[0])} is neither a known section nor followed by a constraint and a value")
        return pairs

    def take_column(self, fields: list[str]) -> None:
        if len(fields) == 3 and fields[1].strip("'\"").upper() == "MARKER" and fields[1] not in self.rows:
            self.in_integers = "INTORG" in fields[2].upper()
            return
        column = self.variables.setdefault(fields[0], len(self.variables))
        if self.in_integers:
            self.integers.setdefault(fields[0], self.line)
        for row, value in self.pairs(fields, 1, infinite=False):
            self.entry_rows.append(row)
            self.entry_columns.append(column)
            self.entry_lines.append(self.line)
            self.entries.append(value)

    def check_set(self, section: str, name: str) -> None:
        first = self.set_names.setdefault(section, name)
        if name != first:
            cause = f"{section} holds the two sets {quote(first)} and {quote(name)}"
            raise self.fault(cause, "Keep one set, or give both one name to use them together")

    def take_side(self, section: str, fields: list[str]) -> None:
        # The set's name is optional, and makes the number of fields odd.
        offset = len(fields) % 2
        pairs = self.pairs(fields, offset, infinite=True)
        if offset:
            self.check_set(section, fields[0])
        for row, value in pairs:
            if row in self.sides[section]:
                raise self.fault(f"{section} has two values for {quote(list(self.rows)[row])}", "Delete one")
            self.sides[section][row] = _widened(value)

    def take_bound(self, fields: list[str]) -> None:
        kind, *rest = fields
        kind, value = kind.upper(), 0.0
        if kind not in ("UP", "LO", "FX", "FR", "MI", "PL", "BV", "LI", "UI", "SC", "SI") or not 0 < len(rest) < 4:
            raise self.fault(f"{quote(' '.join(fields))} is not a bound such as UP BND x 4")
        # Some writers add a value to the kinds that need none.
        if (
            kind in ("UP", "LO", "FX")
            or len(rest) == 3
            or (rest[-1] not in self.variables and rest[0] in self.variables)
        ):
            value = _widened(number(self.path, rest.pop(), self.line, len(fields), infinite=True))
        if not rest or rest[-1] not in self.variables:
            raise self.fault(f"{quote(' '.join(fields))} bounds no variable of COLUMNS", "Correct the name")
        if len(rest) == 2:
            self.check_set("BOUNDS", rest[0])
        column = self.variables[rest[-1]]
        if kind in ("SC", "SI"):
            raise self.fault(f"{quote(rest[-1])} is semi-continuous, which is not convex", "Give it ordinary bounds")
        if kind in ("BV", "LI", "UI"):
            self.integers.setdefault(rest[-1], self.line)
        if kind in ("LO", "FX", "FR", "MI"):
            self.low[column] = value if kind in ("LO", "FX") else -math.inf
        if kind in ("UP", "FX", "FR", "PL"):
            self.high[column] = value if kind in ("UP", "FX") else math.inf

    def take_square(self, section: str, fields: list[str]) -> None:
        if len(fields) not in (3, 5):
            raise self.fault(f"{quote(' '.join(fields))} is not two variables and a value")
        for name in (fields[0], *fields[1::2]):
            if name not in self.variables:
                raise self.fault(f"the variable {quote(name)} is not in COLUMNS", "Declare it, or correct the name")
        for at in range(1, len(fields), 2):
            pair = self.variables[fields[0]], self.variables[fields[at]]
            if pair in self.squares:
                remedy = "Keep one. Only a section QMATRIX lists both sides of the diagonal"
                raise self.fault(f"{quote(fields[0])} and {quote(fields[at])} have a second coefficient", remedy)
            value = number(self.path, fields[at + 1], self.line, at + 2)
            for place in {pair} if section == "QMATRIX" else {pair, pair[::-1]}:
                self.squares[place], self.square_lines[place] = value, self.line

    def objective_row(self) -> int:
        """Its place among the rows, or -1 if there is none."""
        if self.objective is None:
            return self.kinds.index("N") if "N" in self.kinds else -1
        if self.objective not in self.rows:
            raise InputError(self.path, f"OBJNAME names {quote(self.objective)}, which is not in ROWS", "Correct it")
        return self.rows[self.objective]

    def program(self) -> LinearProgram:
        if self.integers:
            cause = f"integer variables are not supported: {listing(list(self.integers))}"
            remedy = "Remove the MARKER rows and the BV, LI and UI bounds to solve the continuous relaxation"
            raise InputError(self.path, cause, remedy, min(self.integers.values()))
        if not self.variables:
            raise InputError(self.path, "it has no variables", "List them in a COLUMNS section")
        if self.doubts:
            note(self.path, self.doubts[0] + f" (likewise {len(self.doubts) - 1} more)" * (len(self.doubts) > 1))
        objective, matrix = self.objective_row(), self.matrix()
        kept = [row for row in range(len(self.kinds)) if row != objective]
        names = tuple(name for name, row in self.rows.items() if row != objective)
        row_low, row_high = np.array([self.row_bounds(row) for row in kept]).reshape(-1, 2).T.copy()
        low, high = self.variable_bounds()
        check_bounds(self.path, names, row_low, row_high)
        check_bounds(self.path, tuple(self.variables), low, high)
        c = matrix[[objective]].toarray().ravel() if objective >= 0 else np.zeros(len(low))
        # The objective's right-hand side is minus its constant.
        constant = 0.0 - self.sides["RHS"].get(objective, 0.0)
        if not math.isfinite(constant):
            raise InputError(self.path, "the objective's constant is infinite", "Correct it in RHS")
        bounds = row_low, row_high, low, high
        variables = tuple(self.variables)
        return LinearProgram(c, constant, matrix[kept], *bounds, self.maximise, variables, names, self.quadratic())

    def quadratic(self) -> sparse.csr_array | None:
        names = list(self.variables)
        for (i, j), value in self.squares.items():
            if self.squares.get((j, i), 0.0) != value:
                cause = f"QMATRIX is not symmetric in {quote(names[i])} and {quote(names[j])}"
                remedy = "List both sides of the diagonal, or call the section QUADOBJ"
                raise InputError(self.path, cause, remedy, self.square_lines[i, j])
        if not any(self.squares.values()):
            return None
        return sparse.csr_array((list(self.squares.values()), tuple(np.array(list(self.squares)).T)), (len(names),) * 2)

    def matrix(self) -> sparse.csr_array:
        """Every row of the file, the objective too."""
        rows, columns = np.asarray(self.entry_rows), np.asarray(self.entry_columns)
        firsts = np.unique(rows * len(self.variables) + columns, return_index=True)[1]
        if len(firsts) < len(rows):
            at = np.setdiff1d(np.arange(len(rows)), firsts)[0]
            variable, row = list(self.variables)[columns[at]], list(self.rows)[rows[at]]
            cause = f"{quote(variable)} has a second coefficient in {quote(row)}"
            raise InputError(self.path, cause, "Keep one, or add them up", self.entry_lines[at])
        return sparse.csr_array((np.asarray(self.entries), (rows, columns)), (len(self.rows), len(self.variables)))

    def row_bounds(self, row: int) -> tuple[float, float]:
        kind, side = self.kinds[row], self.sides["RHS"].get(row, 0.0)
        width = self.sides["RANGES"].get(row, 0.0 if kind == "E" else math.inf)
        if kind == "N":
            return -math.inf, math.inf
        if kind == "L" or (kind == "E" and width < 0):
            return (-math.inf if math.isinf(width) else side - abs(width)), side
        return side, (math.inf if math.isinf(width) else side + abs(width))

    def variable_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.zeros(len(self.variables)), np.full(len(self.variables), np.inf)
        high[list(self.high)] = list(self.high.values())
        low[high < 0] = -np.inf
        low[list(self.low)] = list(self.low.values())
        if freed := [name for name, column in self.variables.items() if high[column] < 0 and column not in self.low]:
            note(self.path, f"a negative upper bound took away the default lower bound 0 of {listing(freed)}")
        return low, high


def _widened(value: float) -> float:
    return value if abs(value) < _INFINITE else math.copysign(math.inf, value)
