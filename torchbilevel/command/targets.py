"""Building what a `_target_` config names, once its keys fit the target's signature and annotations."""

from __future__ import annotations

import dataclasses
import inspect
import math
import os
import types
import typing
from collections import abc
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

from hydra._internal.utils import _locate
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torchbilevel.command.errors import choices

_HYDRA_KEYS = {"_target_", "_partial_", "_args_", "_convert_", "_recursive_"}
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text", type(None): "null"}
_LISTS = (list, tuple, abc.Sequence, abc.Collection, abc.Iterable)
_MISFIT = object()


def checked(config: Any, place: str, typed: Mapping[str, str], offered: Mapping[str, Any] | None = None) -> Any:
    """The config with its values in the annotated types, and with those of `offered` that the target accepts."""
    if not _has_target(config):
        raise ValueError(f"{place} is {config!r}. Pass a config with a _target_; torchbilevel --list shows some.")
    target = find(config["_target_"], place)
    try:
        parameters = inspect.signature(target).parameters.values()
    except ValueError:  # Functions written in C may have no signature.
        return config
    named = {each.name: each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)}
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters)
    hints = _hints(target)
    arguments = {name: value for name, value in (offered or {}).items() if name in named}
    for name, value in config.items():
        if name not in named and name not in _HYDRA_KEYS and not takes_any:
            raise ValueError(f"{place}.{name} is not a key of {config['_target_']}. {choices(str(name), named)}")
        hint, key = hints.get(name, Any), f"{place}.{name}"
        arguments[name] = _fit(value, hint, key, typed)
        if arguments[name] is _MISFIT:
            raise ValueError(f"{key} is {'null' if value is None else repr(value)}. Pass {_describe(hint)}.")
    needed = [name for name, each in named.items() if each.default is each.empty and name not in arguments]
    if needed and not config.get("_partial_") and not config.get("_args_"):
        raise ValueError(f"{place}.{needed[0]} is needed. Add it to the config, or pass +{place}.{needed[0]}=VALUE.")
    return arguments


def build(config: Any) -> Any:
    try:
        return instantiate(_literal(config), _convert_="all")
    except InstantiationException as error:
        # The target's own message is the one that helps.
        raise error.__cause__ or error from None


def _literal(value: Any) -> Any:
    """The config is resolved already, and Hydra would resolve it again. Such text goes as a call that returns it."""
    if isinstance(value, dict):
        return {key: _literal(part) for key, part in value.items()}
    if isinstance(value, list):
        return list(map(_literal, value))
    if isinstance(value, Path) and "${" in str(value):
        return {"_target_": "pathlib.Path", "_args_": [_literal(str(value))]}
    if isinstance(value, str) and ("${" in value or value == "???"):
        return {"_target_": "urllib.parse.unquote", "string": quote(value)}
    return value


def _has_target(value: Any) -> bool:
    return isinstance(value, dict) and "_target_" in value


def find(name: Any, place: str) -> Any:
    try:
        target = _locate(str(name))
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        if not isinstance(cause, ImportError | ValueError | AttributeError):
            raise cause from None
        raise ValueError(
            f"{place}._target_ is {name}, which cannot be imported: {str(cause).splitlines()[0]}. "
            "Pass module.function, with the module installed, in the working folder or in the config folder."
        ) from error
    if not callable(target):
        raise ValueError(f"{place}._target_ is {name}, which cannot be called. Pass module.function.")
    return target


def _hints(target: Any) -> dict[str, Any]:
    is_plain_class = inspect.isclass(target) and not dataclasses.is_dataclass(target)
    try:
        return typing.get_type_hints(target.__init__ if is_plain_class else target)
    except (NameError, TypeError):  # Such as names that are imported for type checkers only.
        return {}


def _fit(value: Any, hint: Any, key: str, typed: Mapping[str, str]) -> Any:
    if _has_target(value):
        return checked(value, key, typed)
    options, text = _options(hint), typed.get(key) or str(value)
    # Where a name or a position is wanted, 1.0 and 1_0 are names.
    if isinstance(value, int | float) and str in options and float not in options and bool not in options:
        return value if int in options and type(value) is int and text == str(value) else text
    for option in options:
        fitted = _fit_one(value, option, key, typed)
        if fitted is not _MISFIT:
            return fitted
    # A path or one of a few words may look like a number too.
    return _fit(text, hint, key, typed) if isinstance(value, int | float) else _MISFIT


def _fit_one(value: Any, hint: Any, key: str, typed: Mapping[str, str]) -> Any:
    kind, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if kind is Literal:
        return value if any(value == part and type(value) is type(part) for part in parts) else _MISFIT
    if kind is Any or not inspect.isclass(kind):
        return value
    if kind in (int, float):
        if type(value) not in (int, float) or math.isnan(value) or (kind is int and value % 1 != 0):
            return _MISFIT
        return kind(value)
    if kind in (Path, os.PathLike):
        return Path(value) if isinstance(value, str) else _MISFIT
    if kind in _LISTS:
        return _fit_list(value, kind, parts, key, typed)
    try:
        return value if isinstance(value, kind) else _MISFIT
    except TypeError:  # Protocols and typed dicts cannot be checked so.
        return value


def _fit_list(value: Any, kind: type, parts: tuple[Any, ...], key: str, typed: Mapping[str, str]) -> Any:
    if not isinstance(value, list):
        return _MISFIT
    is_fixed = kind is tuple and parts and Ellipsis not in parts
    hints = parts if is_fixed else (parts[:1] or (Any,)) * len(value)
    if len(hints) != len(value):
        return _MISFIT
    texts = typed.get(key, "").strip("[]").split(",")
    typed = {f"{key}.{index}": text.strip() for index, text in enumerate(texts)} if len(texts) == len(value) else {}
    entries = [_fit(entry, hints[index], f"{key}.{index}", typed) for index, entry in enumerate(value)]
    return _MISFIT if any(entry is _MISFIT for entry in entries) else entries


def _options(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)


def _describe(hint: Any) -> str:
    return ", or ".join(dict.fromkeys(map(_describe_one, _options(hint))))


def _describe_one(hint: Any) -> str:
    kind, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if kind is Literal:
        return "one of " + ", ".join(map(str, parts))
    if kind in (Path, os.PathLike):
        return "a path"
    if kind in _LISTS:
        count = f" of {len(parts)}" if kind is tuple and parts and Ellipsis not in parts else ""
        return f"a list{count} in [brackets]" + (f" (each entry {_describe(parts[0])})" if parts else "")
    return _WORDS.get(kind, "a mapping in {braces}" if kind in (dict, abc.Mapping) else "a _target_ config")
