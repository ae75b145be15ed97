"""From a tape to an expression."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core import clock
from torchbilevel.core.layout import Layout
from torchbilevel.reading import algebra, linear
from torchbilevel.reading.algebra import Positive
from torchbilevel.reading.atoms import Unread
from torchbilevel.reading.expression import Expression, Flat, Root
from torchbilevel.reading.rules import RULES
from torchbilevel.reading.tape import Step, Tape, Unreadable, Value, leaves, listed, mapped

_SHAPED_LIKE = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}


def interpreted(tape: Tape, space: Layout) -> Flat:
    """A value that no rule gives is kept as the reason for that, and becomes an `Unread` root where it is added on."""
    values: dict[Value | None, Any] = {tape.start: Expression.of(Root(space))}
    for step in tape.steps:
        clock.check()
        try:
            results = listed(_applied(step, values, tape, space))
        except Unreadable as reason:
            results = [reason] * len(step.results)
        for place, value in enumerate(step.results):
            found = results[place] if place < len(results) else None
            values[value] = Unreadable(f"it uses more of {step.name} than its values") if found is None else found
    end = values[tape.end]
    if not isinstance(end, Expression):
        raise end if isinstance(end, Unreadable) else Unreadable("it does not depend on x")
    return replace(end.grouped([1]).flat()[0], space=space)


def _applied(step: Step, values: dict[Value | None, Any], tape: Tape, space: Layout) -> Any:
    def resolved(leaf: Any) -> Any:
        if not isinstance(leaf, Value):
            return leaf
        if step.name in _SHAPED_LIKE:
            return torch.zeros(leaf.shape, dtype=leaf.dtype, device=space.device)
        found = values[leaf]
        if isinstance(found, Unreadable):
            is_batch_first = leaf.shape[:1] == (space.batch,) or space.batch == 1
            if step.name not in ("add", "sub") or not (is_batch_first and leaf.dtype.is_floating_point):
                raise found
            root = Unread(space.shaped(leaf.shape.numel() // space.batch), tape.until(leaf), str(found))
            return Expression.of(root).moved(lambda t: t.reshape(leaf.shape))
        return found

    inputs = [values[leaf] for leaf in leaves(step.arguments) if isinstance(leaf, Value)]
    if step.name not in _SHAPED_LIKE and all(isinstance(each, Unreadable) for each in inputs):
        raise inputs[0]
    arguments = mapped(resolved, step.arguments)
    given = leaves(arguments)
    if not any(isinstance(leaf, Expression | Positive) for leaf in given):
        return step.call(arguments)
    if any(isinstance(leaf, Tensor) and leaf.is_complex() for leaf in given):
        raise Unreadable("it has complex numbers")
    if step.name == "where" and isinstance(arguments["condition"], Positive):
        return algebra.choice(*arguments.values())
    if masks := [name for name, value in arguments.items() if isinstance(value, Positive)]:
        return _with_mask(step, arguments, masks)
    if step.name in linear.COPYING:
        return linear.copied(step, arguments)
    if step.name in linear.LINEAR:
        return linear.filtered(step, arguments)
    if step.name not in RULES:
        raise Unreadable(f"it uses {step.name.strip('_')}")
    return RULES[step.name](*arguments.values())


def _with_mask(step: Step, arguments: dict[str, Any], names: list[str]) -> Any:
    """Arithmetic with data changes the mask's two values. A product with an expression may be a kink."""
    mask, has_expression = arguments[names[0]], any(isinstance(value, Expression) for value in arguments.values())
    if len(names) == 1 and (step.name == "_to_copy" or (step.name in ("mul", "dot") and has_expression)):
        return RULES[step.name](*arguments.values())
    if len(names) > 1 or has_expression or step.name not in ("add", "sub", "rsub", "mul", "div", "neg", "abs"):
        raise Unreadable("it compares x with something")
    return Positive(mask.of, *(step.call(arguments | {names[0]: mask.of.lifted(value).offset}) for value in mask[1:]))
