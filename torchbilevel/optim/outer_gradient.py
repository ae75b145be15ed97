"""The outer loss's gradient, taken so that `.grad` and the graph stay as they are for the inner loss."""

from collections.abc import Iterator, Sequence

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import Node

USE_PRIORITY = "use torchbilevel.optim.Priority, which makes one loss of the two and works with any trainer"


def keep_compiled_graphs_reusable() -> None:
    """A compiled backward pass may overwrite what the forward pass saved, and then cannot run for a second loss.

    The compiler decides that during a forward pass, so the switch cannot be confined to our own calls.
    """
    import torch.compiler.config
    from torch._functorch import config

    if config.donated_buffer:
        config.donated_buffer = False
        # With the switch off, torch would run code that was compiled with it on, and give wrong gradients. That code
        # is both in memory and in the cache on disk, whose keys leave the switch out.
        torch.compiler.config.cache_key_tag += "-reusable-graphs"
        torch.compiler.reset()


def outer_gradient(outer: Tensor, parameters: list[Tensor]) -> dict[Tensor, Tensor]:
    """The dense gradient of each parameter that `outer` depends on."""
    nodes = list(_graph_of(outer))
    try:
        if _may_hide_parameters(nodes):
            leaves = [node.variable for node in nodes if hasattr(node, "variable")]
            found = _by_backward(outer, parameters, leaves)
        else:
            # This leaves DistributedDataParallel's hooks alone.
            found = torch.autograd.grad(outer, parameters, retain_graph=True, allow_unused=True)
    except RuntimeError as error:
        if "donated buffers" not in str(error):
            raise
        raise RuntimeError(
            "The model was compiled for one backward pass a step, and two are needed. Build Lexicographic in the "
            f"thread that trains, and leave torch._functorch.config.donated_buffer off, or {USE_PRIORITY}."
        ) from error
    return {p: grad.to_dense() for p, grad in zip(parameters, found, strict=True) if grad is not None}


def _graph_of(loss: Tensor) -> Iterator[Node]:
    waiting, seen = [loss.grad_fn], set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            yield node


def _may_hide_parameters(nodes: list[Node]) -> bool:
    """Reentrant checkpoints and reversible layers run a backward pass of their own, which `autograd.grad` misses."""
    custom = {node.name() for node in nodes if isinstance(node, BackwardCFunction)} - {"CompiledFunctionBackward"}
    if not (dist.is_available() and dist.is_initialized()):
        return bool(custom)
    if any("Checkpoint" in name for name in custom):
        raise RuntimeError(
            "outer passes through a reentrant checkpoint, whose gradient would set off DistributedDataParallel's "
            f"hooks twice. Pass use_reentrant=False to the checkpoint, or {USE_PRIORITY}."
        )
    return False


def _by_backward(outer: Tensor, parameters: list[Tensor], leaves: list[Tensor]) -> Sequence[Tensor | None]:
    kept = {tensor: tensor.grad for tensor in (*parameters, *leaves)}
    try:
        for tensor in kept:
            tensor.grad = None
        outer.backward(retain_graph=True)
        return [p.grad for p in parameters]
    finally:
        for tensor, grad in kept.items():
            tensor.grad = grad
