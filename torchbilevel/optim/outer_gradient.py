"""The outer loss's gradient, taken so that `.grad` and the graph stay as they are for the inner loss."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import Node
from torch.utils.checkpoint import CheckpointFunction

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
    leaves = [node.variable for node in nodes if hasattr(node, "variable")]
    try:
        if _may_hide_parameters(nodes, set(parameters) - set(leaves)):
            found = _by_backward(outer, parameters, leaves)
        else:
            # This leaves alone the hooks that follow accumulation, such as DistributedDataParallel's.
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


def _may_hide_parameters(nodes: list[Node], unseen: set[Tensor]) -> bool:
    """Reentrant checkpoints and reversible layers run a backward pass of their own, which `autograd.grad` misses."""
    hides = any(_reenters(node, unseen) for node in nodes if isinstance(node, BackwardCFunction))
    if hides and dist.is_available() and dist.is_initialized():
        raise RuntimeError(
            "outer passes through a reentrant checkpoint or a reversible layer, whose gradient would set off "
            f"DistributedDataParallel's hooks twice. Pass use_reentrant=False to the checkpoint, or {USE_PRIORITY}."
        )
    return hides


def _reenters(node: Any, unseen: set[Tensor]) -> bool:
    """Judged without running the node, since a trial would already set off the parameters' hooks."""
    function = node._forward_cls
    if issubclass(function, CheckpointFunction):
        return True
    code = getattr(inspect.unwrap(function.backward), "__code__", None)
    names = set(code.co_names if code else ())
    # A fused kernel calls something named backward too, but builds no graph for it.
    if "backward" in names and names & {"enable_grad", "set_grad_enabled"}:
        return True
    # A reversible stack leaves that to its blocks, which it keeps although their parameters are not in the graph.
    kept = [item for value in vars(node).values() for item in (value if isinstance(value, list | tuple) else [value])]
    return any(p in unseen for item in kept if isinstance(item, nn.Module) for p in item.parameters())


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
