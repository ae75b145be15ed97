"""Programs in CPLEX's LP form, which HiGHS parses."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .errors import SAVE_AGAIN, FilePath, InputError, listing, require
from .program import LinearProgram, check_bounds

_SENSE = re.compile(r"\s*(min|max)(imi[sz]e|imum)?(\s|$)", re.IGNORECASE)
_CONSTRAINTS = re.compile(r"^\s*(subject\s+to|such\s+that|s\.?t\.?)(\s|$)", re.IGNORECASE | re.MULTILINE)
_NUMBER = r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
# A number that multiplies no variable, on the left of a comparison.
_CONSTANT = re.compile(
    rf"((?<![\d.][eE])[+-]|:|^)\s*{_NUMBER}\s*(?=[+\-])|(?<![\d.][eE])[+-]\s*{_NUMBER}\s*(?=[<>=])", re.MULTILINE
)
_RIGHT_SIDE = re.compile(rf"[<>=]\s*[+-]?\s*{_NUMBER}")
_AFTER_CONSTRAINTS = re.compile(r"^\s*(bounds?|gen(erals?)?|bin(ary|aries)?|end)\s*$", re.IGNORECASE | re.MULTILINE)
_FORM = "Write each constraint as name: 2 x + 3 y >= 4, with one comparison, and with no [ ] * or : in a name"


def is_lp(lines: list[str]) -> bool:
    return _SENSE.match(_without_comments(lines[:1000])) is not None


def parse_lp(path: FilePath, lines: list[str]) -> LinearProgram:
    text = _without_comments(lines)
    if [word.lower() for word in text.rsplit(maxsplit=1)[-1:]] != ["end"]:
        raise InputError(path, "the file does not close with End, so it may be cut short", SAVE_AGAIN, len(lines))
    _check_constants(path, text)
    model = _model(path, text)
    lp, hessian = model.lp_, model.hessian_
    names = tuple(lp.col_names_)
    if not names:
        raise InputError(path, "it has no variables", "Write the objective and the constraints")
    if integers := [name for name, kind in zip(names, lp.integrality_, strict=False) if kind.name != "kContinuous"]:
        cause = f"integer and semi-continuous variables are not supported: {listing(integers)}"
        raise InputError(path, cause, "Remove their sections to solve the continuous relaxation")
    # HiGHS invents a name for a row that has none.
    given = lp.row_names_ or [""] * lp.num_row_
    rows = tuple(f"R{i}" if not name or name.startswith("HiGHS_R") else name for i, name in enumerate(given, 1))
    row_low, row_high, low, high = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    check_bounds(path, rows, row_low, row_high)
    check_bounds(path, names, low, high)
    Q = None
    if hessian.dim_:
        lower = _matrix(hessian, (len(names), len(names)))
        Q = sparse.csr_array(lower + sparse.tril(lower, -1).T)
    A, maximise = _matrix(lp.a_matrix_, (len(rows), len(names))), lp.sense_.name == "kMaximize"
    return LinearProgram(np.array(lp.col_cost_), lp.offset_, A, row_low, row_high, low, high, maximise, names, rows, Q)


def _without_comments(lines: list[str]) -> str:
    """With every line in its place. GLPK and PuLP also write comments as \\* ... *\\, over several lines."""
    text = re.sub(r"\\\*.*?\*\\", lambda found: "\n" * found[0].count("\n"), "\n".join(lines), flags=re.DOTALL)
    return re.sub(r"\\.*", "", text)


def _check_constants(path: FilePath, text: str) -> None:
    """The format has no constant on a constraint's left side, and HiGHS would drop one."""
    if opening := _CONSTRAINTS.search(text):
        closing = _AFTER_CONSTRAINTS.search(text, opening.end())
        body = text[opening.end() : closing.start() if closing else None]
        left_sides = _RIGHT_SIDE.sub(lambda found: "=" + "\n" * found[0].count("\n"), body)
        for constant in _CONSTANT.finditer(left_sides):
            if float(re.sub(r"^[:+-]\s*", "", constant[0].strip())):
                row = text.count("\n", 0, opening.end()) + left_sides.count("\n", 0, constant.start()) + 1
                raise InputError(path, "a constraint has a constant on its left side", _FORM, row)


def _model(path: FilePath, text: str) -> Any:
    highspy = require("highspy", "lp", path)
    highs = highspy.Highs()
    # HiGHS reads only files, tells their format by the suffix, and explains itself only in its log.
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "program.lp"), Path(folder, "log")
        copy.write_text(text + "\n", encoding="utf-8")
        options = {"log_to_console": False, "log_file": str(log), "small_matrix_value": 1e-12}
        for key, value in (options | {"large_matrix_value": np.inf}).items():
            highs.setOptionValue(key, value)
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        remarks = re.findall(r"^(?:ERROR|WARNING): *(.*)", log.read_text(errors="replace"), re.MULTILINE)
    detail = "; ".join(remark.replace(str(copy), str(path)).strip(" .") for remark in remarks)
    if status == highspy.HighsStatus.kError:
        raise InputError(
            path, "it cannot be read as a linear or quadratic program" + f" ({detail})" * bool(detail), _FORM
        )
    if "ignored" in detail:
        raise InputError(path, f"a part of it would be lost ({detail})", "Rescale the program, or save it as MPS")
    return highs.getModel()


def _matrix(stored: Any, shape: tuple[int, int]) -> sparse.csr_array:
    parts = np.array(stored.value_, dtype=float), np.array(stored.index_, dtype=int), np.array(stored.start_)
    matrix = sparse.csr_array(sparse.csc_array(parts, shape=shape))
    matrix.eliminate_zeros()
    return matrix
