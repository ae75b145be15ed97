"""What a method is: frozen parameters, a typed state, `init` and `step`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchbilevel.core.result import Status
from torchbilevel.problem.blocks import Lowered

REGISTRY: dict[str, type[Method]] = {}


class Verdict(NamedTuple):
    """A method's own judgement of its state. Each field is (batch, 1)."""

    code: Tensor
    error_estimate: Tensor
    inner_residual: Tensor
    # Whether that residual is to be reported though the blocks have their own, which a kink would spoil.
    replaces_residual: bool = False


class Narration(NamedTuple):
    """For `verbose`: how a method goes about the problem and why, and what its last step did."""

    route: str
    step: str


@dataclass(frozen=True)
class Method:
    """A subclass that sets `name` can be chosen by it.

    A state is a NamedTuple or dataclass with a field `x`, the current answer as (batch, n). Its fields are tensors
    with the batch in front, numbers, or tuples, lists and dicts of these. Items of a batch must not affect each other.
    """

    name: ClassVar[str] = ""
    # For listings: one line on what the method is, where it was published, and the evaluations in one step.
    summary: ClassVar[str] = ""
    source: ClassVar[str] = ""
    evaluations: ClassVar[dict[str, int]] = {}
    default_max_iter: ClassVar[int] = 10_000
    # The loop reads back from the device only this often.
    check_every: ClassVar[int] = 10

    takes_more_levels: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if cls.__dict__.get("name"):
            REGISTRY[cls.name] = cls

    def objection(self, problem: Lowered) -> str | None:
        """The part of the problem that this method cannot take, if there is one."""
        for block in problem.blocks:
            if not block.has_resolvent:
                return f"{block.name} has nonsmooth terms whose sum has no closed-form resolvent"
        return None

    def init(self, problem: Lowered, x: Tensor) -> Any:
        raise NotImplementedError

    def step(self, problem: Lowered, state: Any) -> Any:
        raise NotImplementedError

    def step_sizes(self, state: Any) -> dict[str, Tensor]:
        """Named numbers of the state that are worth watching."""
        return {"step_size": state.step_size} if hasattr(state, "step_size") else {}

    def verdict(self, problem: Lowered, state: Any) -> Verdict | None:
        """None, for a method with no test of both levels: the loop then has `auto` check its answer."""
        return None

    def remark(self, problem: Lowered, state: Any, status: Status, item: int) -> str:
        """What this method adds to the message of an item that ended with this status."""
        return ""

    def caution(self, problem: Lowered, state: Any) -> str:
        """What the user should be warned of at the end of a run."""
        return ""

    def narration(self, problem: Lowered, state: Any) -> Narration:
        return Narration(self.summary, "")


def find_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method is {method!r}. Pass a name or a method object, such as 'auto'.")
    if method not in REGISTRY:
        raise ValueError(f"method: there is no method {method!r}. Choose one of: {', '.join(sorted(REGISTRY))}.")
    return REGISTRY[method]()


def name_of(method: Method) -> str:
    return method.name or type(method).__name__


def admit(method: Method, problem: Lowered) -> None:
    objection = _objection(method, problem)
    if objection is not None:
        able = [name for name in sorted(REGISTRY) if _takes(REGISTRY[name], problem)]
        raise ValueError(
            f"method: {name_of(method)} cannot take this problem: {objection}. These methods can: {', '.join(able)}."
        )


def _objection(method: Method, problem: Lowered) -> str | None:
    return (
        "it has more than two levels" if problem.nested and not method.takes_more_levels else method.objection(problem)
    )


def _takes(kind: type[Method], problem: Lowered) -> bool:
    try:
        return _objection(kind(), problem) is None
    except TypeError:  # A user's method may have parameters with no default.
        return False
