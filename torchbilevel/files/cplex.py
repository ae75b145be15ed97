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
# Gurobi writes names such as x[1,2], where the format keeps brackets for squares. HiGHS gets them in disguise.
_SUBSCRIPT, _DISGUISED = re.compile(r"(?<=[\w\]])\[[^\[\]\s]*\]"), re.compile(r"@\{([0-9a-f]+)\}")
# A remark in the log, and the line that it may point to.
_REMARK = re.compile(r"^(ERROR|WARNING): *(.*)(?:\n *--> .*:(\d+):\d+)?", re.MULTILINE)
_FORM = "Write each constraint as name: 2 x + 3 y >= 4, with one comparison and one number on its right"


def is_lp(lines: list[str]) -> bool:
    return _SENSE.match(_without_comments(lines[:1000])) is not None


def parse_lp(path: FilePath, lines: list[str]) -> LinearProgram:
    text = _without_comments(lines)
    if [word.lower() for word in text.rsplit(maxsplit=1)[-1:]] != ["end"]:
        raise InputError(path, "the file does not close with End, so it may be cut short", SAVE_AGAIN, len(lines))
    model = _model(path, text)
    lp, hessian = model.lp_, model.hessian_
    names = tuple(map(_undisguised, lp.col_names_))
    if not names:
        raise InputError(path, "it has no variables", "Write the objective and the constraints")
    if integers := [name for name, kind in zip(names, lp.integrality_, strict=False) if kind.name != "kContinuous"]:
        cause = f"integer and semi-continuous variables are not supported: {listing(integers)}"
        raise InputError(path, cause, "Remove their sections to solve the continuous relaxation")
    # HiGHS invents a name for a row that has none.
    given = list(map(_undisguised, lp.row_names_)) or [""] * lp.num_row_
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


def _undisguised(text: str) -> str:
    return _DISGUISED.sub(lambda found: bytes.fromhex(found[1]).decode(), text)


def _model(path: FilePath, text: str) -> Any:
    highspy = require("highspy", "lp", path)
    highs = highspy.Highs()
    if (highs.versionMajor(), highs.versionMinor()) < (1, 16):
        raise InputError(path, "highspy before 1.16 misreads some LP files", "Run pip install --upgrade highspy")
    # HiGHS reads only files, tells their format by the suffix, and explains itself only in its log.
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "program.lp"), Path(folder, "log")
        copy.write_text(_SUBSCRIPT.sub(lambda found: f"@{{{found[0].encode().hex()}}}", text) + "\n", encoding="utf-8")
        options = {"log_to_console": False, "log_file": str(log), "small_matrix_value": 1e-12}
        for key, value in (options | {"large_matrix_value": np.inf}).items():
            highs.setOptionValue(key, value)
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        remarks = _REMARK.findall(_undisguised(log.read_text("utf-8", "replace")).replace(str(copy), str(path)))
    for level, remark, row in remarks:
        if level == "ERROR" or "ignored" in remark:
            cause = "it cannot be read as a program" if level == "ERROR" else "a part of it would be lost"
            remedy = _FORM if row else "Correct it, or save the program as MPS"
            raise InputError(path, f"{cause} ({remark.strip(' .')})", remedy, int(row) if row else None)
    if status == highspy.HighsStatus.kError:
        raise InputError(path, "it cannot be read as a program", _FORM)
    return highs.getModel()


def _matrix(stored: Any, shape: tuple[int, int]) -> sparse.csr_array:
    parts = np.array(stored.value_, dtype=float), np.array(stored.index_, dtype=int), np.array(stored.start_)
    matrix = sparse.csr_array(sparse.csc_array(parts, shape=shape))
    matrix.eliminate_zeros()
    return matrix
