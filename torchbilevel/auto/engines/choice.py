"""Which engine suits a model, and whether its Newton systems are worth factoring."""

from __future__ import annotations

from typing import NamedTuple

from torchbilevel.auto.engines.dual import DualNewton, suits_dual
from torchbilevel.auto.engines.newton import Newton
from torchbilevel.auto.engines.protocol import Engine
from torchbilevel.auto.engines.splitting import Splitting, suits_splitting
from torchbilevel.auto.model.rows import Model
from torchbilevel.auto.settings import FACTORS
from torchbilevel.linalg.ordering import LARGEST_ORDER


class Choice(NamedTuple):
    direct: bool
    reason: str


def choose_factors(model: Model) -> Choice:
    """Whether to factor from the start. If not, that is still done later where iterative steps prove slow."""
    stack = model.stack
    rows = stack.m + max((term.space.size for _, _, term in (*model.smooth_parts, *model.proximal_parts)), default=0)
    if stack.matrix is None:
        return Choice(False, "a map is too large to write out")
    if stack.is_sparse and suits_dual(model) and stack.m > FACTORS.few_rows:
        return Choice(False, "on a wide sparse fit, dual steps beat factors unless it is ill-conditioned")
    if model.proximal_parts and stack.n > FACTORS.few_rows and suits_splitting(model):
        return Choice(False, "resolvents allow no interior start, and without one Newton's method needs many steps")
    if not stack.is_sparse or stack.n <= FACTORS.cheap_unknowns or rows <= FACTORS.cheap_rows:
        fits = min(stack.n, rows) <= LARGEST_ORDER
        return Choice(fits, "the factors are cheap" if fits else "the matrix is too large to factor")
    if not model.has_inequalities or model.proximal_parts or (suits_splitting(model) and not model.has_path):
        return Choice(False, "the problem is large, and has no active bounds to find under large weights")
    if stack.sparse_factors_fit:
        return Choice(True, "there are active bounds to find under large weights, and the factors stay sparse")
    return Choice(False, "sparse factors would fill in")


def choose_engine(model: Model, direct: bool, dual: bool) -> Engine:
    """`dual` tells whether dual steps are still worth a try."""
    if direct:
        return Newton()
    return Splitting() if suits_splitting(model) else DualNewton() if dual else Newton()
