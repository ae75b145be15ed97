"""Checks of the arguments that `Priority` and `Lexicographic` share."""

from torch import Tensor


def checked_total_steps(total_steps: int | None) -> int | None:
    if total_steps is None:
        return None
    if isinstance(total_steps, bool) or not hasattr(total_steps, "__index__"):
        raise TypeError(f"total_steps must be an integer or None, not {total_steps!r}.")
    if total_steps < 1:
        raise ValueError(f"total_steps must be at least 1, not {total_steps}. Pass None if it is not known.")
    return int(total_steps)


def check_scalar(name: str, loss: Tensor) -> None:
    if not isinstance(loss, Tensor):
        raise TypeError(f"{name} must be a scalar tensor, not {type(loss).__name__}. Pass the loss's value.")
    if loss.numel() != 1:
        raise ValueError(f"{name} must be a scalar, but has shape {tuple(loss.shape)}. Take its mean or its sum.")
