"""Features and a target, for regression and classification."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .archives import parse_archive
from .arrays import Matrix, as_matrix, as_vector, choose, is_matrix, is_vector, named
from .dialect import Column, Dialect, make_dialect
from .errors import FilePath, InputError, listing, note, option, quote, reading
from .formats import load
from .libsvm import parse_libsvm
from .names import Names, fold, numbered
from .nist import is_nist
from .table import Table

_TARGET_REMEDY = f"Name the column to predict with {option('target', 'NAME')}"
_ALIGN_REMEDY = "Give this file every column of the training file"


@dataclass(frozen=True, eq=False)
class Dataset:
    """`features` has one row a sample. Both arrays are float64, and sparse features are CSR."""

    features: Matrix
    target: np.ndarray
    feature_names: tuple[str, ...]
    target_name: str


def read_dataset(
    path: FilePath,
    target: Column | None = None,
    *,
    like: Dataset | None = None,
    variable: str | None = None,
    positive: str | float | None = None,
    **options: Any,
) -> Dataset:
    """Read a table, a workbook, a NIST or LIBSVM file, or NumPy or MATLAB arrays.

    `target` names a column or an array, or counts columns from 1. `like` is a training set whose columns this
    file is to have, in that order. `variable` names the array of features. `positive` is the class that becomes
    +1, while every other becomes -1. `options` are `ignore`, `header`, `delimiter`, `decimal`, `encoding`, `sheet`.
    """
    dialect = make_dialect(path, **options)
    with reading(path, "a data set"):
        kind, content = load(path, dialect.encoding)
        if kind == "table":
            return _from_table(path, content, dialect, target, like, positive)
        if isinstance(content, bytes):
            data = _from_arrays(path, parse_archive(path, kind, content), target, variable)
        elif kind == "libsvm":
            data = Dataset(*parse_libsvm(path, content), "label")
            if target is not None and fold(target) not in ("label", "y", "1"):
                cause = f"a LIBSVM file has no column {quote(str(target))}; its target is the label of each line"
                raise InputError(path, cause, "Leave the option target unset")
        else:
            remedy = "Put the features and the target into one table, .npz or .mat file"
            raise InputError(path, "a Matrix Market file holds a matrix but no target", remedy)
        if positive is not None:
            data = replace(data, target=_signs(path, [repr(label) for label in data.target.tolist()], positive, like))
        if like is not None:
            return _aligned(path, data, like.feature_names, pad=kind == "libsvm")
        if not dialect.ignore:
            return data
        lookup = Names(path, data.feature_names, "column")
        ignored = {lookup.find(name, f"Correct {option('ignore', '[NAME]')}") for name in dialect.ignore}
        return _select(path, data, [j for j in range(len(data.feature_names)) if j not in ignored])


def _from_table(
    path: FilePath,
    content: bytes | list[str],
    dialect: Dialect,
    target: Column | None,
    like: Dataset | None,
    positive: str | float | None,
) -> Dataset:
    if like is not None:
        # The training set says which columns count, so the ignored ones need not be here at all.
        dialect, target = replace(dialect, ignore=()), like.target_name if target is None else target
    elif target is None and isinstance(content, list) and is_nist(content):
        target = 1
    table = Table(path, content, dialect, known=target if isinstance(target, str) else None)
    if target is None:
        names = listing([table.names[j] for j in table.columns])
        raise InputError(path, f"no target is given; the columns are {names}", _TARGET_REMEDY, table.header_row)
    if like is not None and isinstance(target, int) and table.lookup.matches(like.target_name):
        target = like.target_name
    place = table.lookup.find(target, _TARGET_REMEDY)
    if place not in table.columns:
        raise InputError(path, "the target is an ignored column or the row names", _TARGET_REMEDY, None, place + 1)
    columns = [j for j in table.columns if j != place]
    if like is not None:
        present, columns = columns, [table.lookup.find(name, _ALIGN_REMEDY) for name in like.feature_names]
        _note_unused(path, [table.names[j] for j in sorted(set(present) - set(columns))])
    seen: dict[str, int] = {}
    for j in columns:
        if table.names[j] and (twin := seen.setdefault(table.names[j], j)) != j:
            remedy = f"Rename one, or leave it out with {option('ignore', f'[{j + 1}]')}"
            cause = f"columns {twin + 1} and {j + 1} have the same name"
            raise InputError(path, cause, remedy, table.header_row, table.names[j])
    if not columns:
        remedy = f"Add features. If cells are split wrongly, set {option('delimiter', 'semicolon')}"
        raise InputError(path, "there is no column besides the target", remedy, table.header_row)
    if positive is None:
        features, values = _numbers(table, columns, place)
    else:
        features, values = table.numbers(columns), _classes(table, place, positive, like)
    feature_names = like.feature_names if like else tuple(table.names[j] for j in columns)
    return Dataset(features, values, feature_names, table.names[place])


def _numbers(table: Table, columns: list[int], target: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        values = table.numbers([*columns, target])
    except InputError as error:
        if error.column != (table.names[target] if table.header_row else target + 1) or "ignore" not in error.remedy:
            raise
        # The usual remedy, to ignore the column, is no use for the target.
        remedy = (
            "Give the target a number or delete the row. "
            f"If it holds classes, name the one that counts as +1 with {option('positive', 'CLASS')}"
        )
        raise InputError(table.path, error.cause, remedy, error.row, error.column) from None
    return np.ascontiguousarray(values[:, :-1]), values[:, -1].copy()


def _classes(table: Table, column: int, positive: str | float, like: Dataset | None) -> np.ndarray:
    labels = table.texts(column)
    for (row, _), label in zip(table.rows(), labels, strict=True):
        if label.lower() in ("", "na", "n/a", "nan", "null", "?") or label.startswith("#"):
            remedy = "Fill it in or delete the row"
            raise InputError(table.path, "the class is missing", remedy, row, table.names[column])
    return _signs(table.path, labels, positive, like)


def _signs(path: FilePath, labels: list[str], positive: str | float, like: Dataset | None) -> np.ndarray:
    def key(label: object) -> str | float:
        try:
            return float(str(label))
        except ValueError:
            return fold(label)

    signs = {label: 1.0 if key(label) == key(positive) else -1.0 for label in labels}
    # A small validation file may well lack the class.
    if like is None and 1.0 not in signs.values():
        cause = f"no sample has the class {quote(str(positive))}; the classes are {listing(list(signs))}"
        raise InputError(path, cause, f"Correct {option('positive', 'CLASS')}")
    if len(others := [label for label, sign in signs.items() if sign < 0]) > 1:
        note(path, f"the classes {listing(others)} all count as -1")
    return np.array([signs[label] for label in labels])


def _from_arrays(path: FilePath, arrays: dict[str, Any], target: Column | None, variable: str | None) -> Dataset:
    name = choose(path, arrays, variable, ("X", "A", "features", "data"), is_matrix)
    features = as_matrix(path, arrays[name], name)
    height, width = features.shape
    names = _stored_names(path, arrays, width)
    others = {key: value for key, value in arrays.items() if key != name and not key.endswith("feature_names")}
    lookup = Names(path, names, "column") if target is not None and not named(others, str(target)) else None
    if target is not None and lookup and (not others or lookup.matches(target)):
        place = lookup.find(target, _TARGET_REMEDY)
        whole = Dataset(features, as_vector(path, features[:, [place]]), names, names[place])
        return _select(path, whole, [j for j in range(width) if j != place])
    if not others:
        remedy = f"Save it as an array y, or give its column, counted from 1, with {option('target', 1)}"
        raise InputError(path, "there is a matrix but no target", remedy)

    def fits(value: Any) -> bool:
        return is_vector(value) and height in value.shape

    wanted = None if target is None else str(target)
    target_name = choose(path, others, wanted, ("y", "b", "target", "labels"), fits, "target")
    values = as_vector(path, others[target_name], target_name)
    if len(values) != height:
        cause = f"{quote(name)} has {height} rows, but {quote(target_name)} has {len(values)} values"
        raise InputError(path, cause, "Save the features with one row for each value of the target")
    return Dataset(features, values, names, target_name)


def _stored_names(path: FilePath, arrays: dict[str, Any], width: int) -> tuple[str, ...]:
    found = named(arrays, "feature_names")
    if not found:
        return numbered(width)
    # MATLAB pads the rows of a char matrix, and wraps each text of a cell array in an array.
    names = tuple(np.asarray(name).astype(str).item().strip() for name in arrays[found[0]].ravel())
    if len(names) != width or len(set(names)) != width:
        cause = f"feature_names holds {len(set(names))} different names for {width} columns"
        raise InputError(path, cause, "Give each column a name of its own")
    return names


def _select(path: FilePath, data: Dataset, columns: list[int]) -> Dataset:
    if not columns:
        raise InputError(path, "there is no column besides the target", "Keep at least one feature")
    names = tuple(data.feature_names[j] for j in columns)
    return replace(data, features=data.features[:, columns], feature_names=names)


def _aligned(path: FilePath, data: Dataset, names: tuple[str, ...], pad: bool) -> Dataset:
    """With `pad`, a column that never occurs is zero, as LIBSVM files leave zeros out."""
    if data.feature_names == names:
        return data
    present = set(data.feature_names)
    absent = [name for name in names if name not in present and name[:1] == "x" and name[1:].isdecimal()]
    if pad and absent:
        zeros = sparse.csr_array((len(data.target), len(absent)))
        features = sparse.csr_array(sparse.hstack([data.features, zeros]))
        data = replace(data, features=features, feature_names=(*data.feature_names, *absent))
    lookup = Names(path, data.feature_names, "column")
    columns = [lookup.find(name, _ALIGN_REMEDY) for name in names]
    used = set(columns)
    _note_unused(path, [name for j, name in enumerate(data.feature_names) if j not in used])
    return replace(_select(path, data, columns), feature_names=names)


def _note_unused(path: FilePath, names: Sequence[str]) -> None:
    if names:
        note(path, f"columns that the training set lacks were left out: {listing(names)}")
