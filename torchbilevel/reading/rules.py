"""What each of PyTorch's operations does to expressions. A rule takes the arguments in the operation's own order."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbilevel.reading import algebra, atoms
from torchbilevel.reading.algebra import Positive, absolute, logarithm, maximum, power, relu, softplus, total
from torchbilevel.reading.expression import Expression
from torchbilevel.reading.linear import matrix_product, through
from torchbilevel.reading.tape import Unreadable
from torchbilevel.terms.huber import UnitHuber
from torchbilevel.terms.pointwise import Exponential

RULES: dict[str, Callable[..., Any]] = {}


def rule(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def constant(*values: Any) -> None:
    if any(isinstance(value, Expression | Positive) for value in values):
        raise Unreadable("x enters where only data is understood")


@rule("clone", "detach", "alias", "lift_fresh")
def _same(a: Any, *_: Any) -> Any:
    return a


@rule("_to_copy")
def _converted(a: Any, dtype: torch.dtype | None, *_: Any) -> Any:
    if dtype is not None and not dtype.is_floating_point:
        raise Unreadable(f"it converts to {dtype}")
    return a


@rule("add")
def plus(a: Any, b: Any, alpha: Any = 1) -> Expression:
    b = b if alpha == 1 else b * alpha
    return a + b if isinstance(a, Expression) else b + a


@rule("sub")
def minus(a: Any, b: Any, alpha: Any = 1) -> Expression:
    return plus(a, b, -alpha)


@rule("mul")
def times(a: Any, b: Any) -> Expression:
    if isinstance(a, Positive) or isinstance(b, Positive):
        return a.times(b) if isinstance(a, Positive) else b.times(a)
    if isinstance(a, Expression):
        return algebra.product(a, b) if isinstance(b, Expression) else a * b
    return b * a


@rule("div")
def _divided(a: Expression, b: Any, rounding: str | None = None) -> Expression:
    constant(b)
    if rounding:
        raise Unreadable("it rounds a quotient")
    return a * (1 / a.lifted(b).offset)


@rule("pow")
def _power(a: Any, exponent: Any) -> Expression:
    if isinstance(exponent, Expression):
        constant(a)
        return _exp(exponent * exponent.lifted(a).offset.log())
    if isinstance(exponent, Tensor) and (exponent.numel() > 1 or exponent.requires_grad):
        raise Unreadable("its exponent is data")
    return power(a, float(exponent))


@rule("exp")
def _exp(a: Expression) -> Expression:
    return atoms.Curve.on_entries(a, Exponential())


@rule("clamp")
def _clamped(a: Any, low: Any = None, high: Any = None) -> Expression:
    a = a if low is None else _maximum(a, low)
    return a if high is None else _minimum(a, high)


@rule("maximum", "clamp_min", "fmax")
def _maximum(a: Any, b: Any) -> Expression:
    return maximum(a, b) if isinstance(a, Expression) else maximum(b, a)


@rule("minimum", "clamp_max", "fmin")
def _minimum(a: Any, b: Any) -> Expression:
    return -_maximum(-a, -b)


@rule("xlogy")
def _xlogy(a: Any, b: Any) -> Expression:
    if isinstance(b, Expression):
        return times(a, logarithm(b))
    return a * a.lifted(b).offset.log()


@rule("softplus")
def _softplus(a: Expression, beta: float, threshold: float) -> Expression:
    return softplus(a * beta) * (1 / beta)


def reduction(function: Callable[[Expression], Expression], a: Expression, dims: Any, keep: bool) -> Expression:
    rank = len(a.shape)
    dims = [dim % max(rank, 1) for dim in ([dims] if isinstance(dims, int) else dims or range(rank))]
    found = function(a.grouped(dims))
    return (
        found.moved(lambda t: t.reshape([1 if dim in dims else a.shape[dim] for dim in range(rank)])) if keep else found
    )


def mean(grouped: Expression) -> Expression:
    return total(grouped) * (1 / grouped.shape[-1])


def _reducing(function: Callable[[Expression], Expression]) -> Callable[..., Expression]:
    def reduce(a: Expression, dims: Any = None, keep: Any = False, *_: Any) -> Expression:
        return reduction(function, a, None if isinstance(dims, torch.dtype) else dims, keep)

    return reduce


def _smallest(grouped: Expression) -> Expression:
    return -algebra.largest(-grouped)


def _along(function: Callable[[Expression], Expression], a: Expression, dim: int) -> Expression:
    return function(a.moved(lambda t: t.movedim(dim, -1))).moved(lambda t: t.movedim(-1, dim))


@rule("topk")
def _top(a: Expression, count: int, dim: int, largest: bool, is_sorted: bool = True) -> Expression:
    sign = 1.0 if largest else -1.0
    return _along(lambda grouped: algebra.descending(grouped * sign, count) * sign, a, dim)


@rule("sort")
def _sorted(a: Expression, *options: Any) -> Expression:
    dim, descending = options[-2:]
    found = _top(a, a.shape[dim], dim, largest=True)
    return found if descending else found.moved(lambda t: t.flip(dim))


@rule("linalg_vector_norm", "norm")
def _norm(a: Expression, order: Any = 2, dims: Any = None, keep: Any = False, *_: Any) -> Expression:
    if order in (2, None):
        return reduction(algebra.length, a, dims, keep)
    if order not in (1, math.inf):
        raise Unreadable(f"it has a norm of order {order:g}")
    return reduction(total if order == 1 else algebra.largest, absolute(a), dims, keep)


@rule("var")
def _variance(a: Expression, dims: Any, correction: Any, keep: bool) -> Expression:
    def variance(grouped: Expression) -> Expression:
        deviations = grouped - mean(grouped).grouped([])
        return total(power(deviations, 2)) * (1 / (grouped.shape[-1] - (1 if correction is None else correction)))

    return reduction(variance, a, dims, keep)


@rule("_linalg_svd")
def _singular_values(a: Expression, *_: Any) -> list[Any]:
    shape = a.shape[-2], a.shape[-1]
    return [None, atoms.Singular.on_groups(a.grouped([-2, -1]), shape, results=(min(shape),))]


@rule("_linalg_slogdet")
def _log_determinant(a: Expression) -> list[Any]:
    found = algebra.proportion(a, a.moved(lambda t: t.mT))
    if found is None or found[1].any() or not ((found[0] == 0) | ((found[0] - 1).abs() < 1e-9)).all():
        raise Unreadable("it has the determinant of a matrix that need not be symmetric")
    value = -atoms.MinusLogDet.on_groups(a.grouped([-2, -1]), a.shape[-1])
    return [torch.ones_like(value.offset), value]


def _column(vector: Any) -> Any:
    return vector.moved(lambda t: t[:, None]) if isinstance(vector, Expression) else vector[:, None]


@rule("mv")
def _matrix_vector(matrix: Any, vector: Any) -> Expression:
    return matrix_product(matrix, _column(vector)).moved(lambda t: t[:, 0])


def _with_bias(function: Callable[[Any, Any], Any]) -> Callable[..., Expression]:
    def biased(bias: Any, left: Any, right: Any, beta: Any = 1, alpha: Any = 1) -> Expression:
        is_unknown = isinstance(left, Expression) or isinstance(right, Expression)
        found = function(left, right) if is_unknown else left @ right
        return plus(bias * beta, found, alpha) if beta else found * alpha

    return biased


def _distances(a: Any, b: Any, order: float = 2, *_: Any) -> Expression:
    like = a if isinstance(a, Expression) else b
    return _norm(
        like.lifted(a).moved(lambda t: t.unsqueeze(-2)) - like.lifted(b).moved(lambda t: t.unsqueeze(-3)), order, -1
    )


@rule("_linalg_solve_ex")
def _solved(matrix: Tensor, b: Expression, left: bool, *_: Any) -> Expression:
    constant(matrix)
    return through(b, lambda t: torch.linalg.solve(matrix.to(t.dtype), t, left=left))


def _log_softmax(a: Expression, dim: int, *_: Any) -> Expression:
    return a - reduction(atoms.SoftMaximum.on_groups, a, dim, keep=True)


RULES |= {
    "neg": lambda a: -a,
    "rsub": lambda a, b, alpha: minus(b, a, alpha),
    "addcmul": lambda a, b, c, value: plus(a, times(b, c), value),
    "abs": absolute,
    **dict.fromkeys(("sign", "sgn"), lambda a: Positive(a, 1.0, -1.0)),
    **dict.fromkeys(("_cdist_forward", "_euclidean_dist"), _distances),
    "relu": relu,
    "leaky_relu": lambda a, slope: relu(a) * (1 - slope) + a * slope,
    "softshrink": lambda a, width: relu(a - width) - relu(-a - width),
    "sqrt": algebra.root,
    "hypot": lambda a, b: algebra.length(algebra.stacked(*(plus(a, b).lifted(each) for each in (a, b)))),
    "dist": lambda a, b, order: _norm(minus(a, b), order),
    "std": lambda *given: algebra.root(_variance(*given)),
    "expm1": lambda a: _exp(a) - 1,
    "cosh": lambda a: (_exp(a) + _exp(-a)) * 0.5,
    "log": logarithm,
    "log2": lambda a: logarithm(a) * (1 / math.log(2)),
    "log1p": lambda a: logarithm(a + 1),
    "special_entr": lambda a: -_xlogy(a, a),
    "sigmoid": atoms.Sigmoid.on_entries,
    "log_sigmoid_forward": lambda a: -softplus(-a),
    "logaddexp": lambda a, b: softplus(minus(a, b)) + b,
    "logsumexp": _reducing(atoms.SoftMaximum.on_groups),
    "_log_softmax": _log_softmax,
    "sum": _reducing(total),
    "mean": _reducing(mean),
    "mm": matrix_product,
    "bmm": matrix_product,
    "addmv": _with_bias(_matrix_vector),
    **dict.fromkeys(("addmm", "baddbmm", "_sparse_addmm"), _with_bias(matrix_product)),
    **dict.fromkeys(("dot", "vdot"), lambda a, b: total(times(a, b))),
    **dict.fromkeys(("max", "amax"), _reducing(algebra.largest)),
    **dict.fromkeys(("min", "amin"), _reducing(_smallest)),
    **dict.fromkeys(("gt", "ge"), lambda a, b: Positive(minus(a, b))),
    **dict.fromkeys(("lt", "le"), lambda a, b: Positive(minus(b, a))),
}


def _reduced(losses: Expression, how: int) -> Expression:
    """PyTorch numbers them none, mean, sum."""
    return reduction(mean if how == 1 else total, losses, None, keep=False) if how else losses


@rule("mse_loss")
def _squared_error(a: Any, b: Any, how: int) -> Expression:
    return _reduced(power(minus(a, b), 2), how)


@rule("huber_loss")
def _huber(a: Any, b: Any, how: int, delta: float) -> Expression:
    return _reduced(atoms.Curve.on_entries(minus(a, b) * (1 / delta), UnitHuber()) * delta**2, how)


@rule("smooth_l1_loss")
def _smooth_l1(a: Any, b: Any, how: int, beta: float) -> Expression:
    return _huber(a, b, how, beta) * (1 / beta) if beta else _reduced(absolute(minus(a, b)), how)


@rule("soft_margin_loss")
def _soft_margin(a: Expression, y: Tensor, how: int) -> Expression:
    constant(y)
    return _reduced(softplus(a * -y), how)


@rule("binary_cross_entropy_with_logits")
def _with_logits(a: Expression, y: Tensor, weight: Any, positive_weight: Any, how: int) -> Expression:
    constant(y, weight, positive_weight)
    positive = y if positive_weight is None else y * positive_weight
    if y.requires_grad or ((y != 0) & (y != 1)).any():
        losses = softplus(-a) * positive + softplus(a) * (1 - y)
    else:
        losses = softplus(a * (1 - 2 * y)) * (positive + 1 - y)
    return _reduced(losses if weight is None else losses * weight, how)


@rule("binary_cross_entropy")
def _with_probabilities(a: Expression, y: Tensor, weight: Any, how: int) -> Expression:
    constant(y, weight)
    losses = logarithm(a) * -y + logarithm(-a + 1) * (y - 1)
    return _reduced(losses if weight is None else losses * weight, how)


def _labelled(a: Expression, labels: Tensor) -> Expression:
    return a.moved(lambda t: t.gather(-1, labels.reshape(*a.shape[:-1], 1))[..., 0])


@rule("nll_loss_forward", "nll_loss2d_forward")
def _negative_likelihood(a: Expression, labels: Tensor, weight: Any, how: int, ignored: int) -> Expression:
    constant(weight)
    counts = labels != ignored
    shares = a.lifted(counts if weight is None else counts * weight[labels * counts]).offset
    losses = _labelled(a.moved(lambda t: t.movedim(min(1, t.ndim - 1), -1)), labels * counts) * -shares
    return _reduced(losses * (1 / shares.mean()) if how == 1 else losses, how)


@rule("multi_margin_loss")
def _multi_margin(a: Expression, labels: Tensor, exponent: int, margin: float, weight: Any, how: int) -> Expression:
    constant(weight)
    others = torch.arange(a.shape[-1], device=labels.device) != labels.reshape(*a.shape[:-1], 1)
    losses = mean(power(relu(a - _labelled(a, labels).grouped([]) + margin), exponent) * others)
    return _reduced(losses if weight is None else losses * weight[labels], how)
