"""Lexicographic on graphs that allow no plain second backward pass."""

import pytest
import torch
import torch.compiler.config
from torch._functorch import config
from torch.utils.checkpoint import checkpoint

from tests.optim.helpers import batch, flat, network
from torchbilevel.optim import Lexicographic


class Recomputed(torch.autograd.Function):
    """A layer that runs its own backward pass, as reversible networks do."""

    @staticmethod
    def forward(context, layer, inputs):
        context.layer, context.inputs = layer, inputs.detach().requires_grad_()
        return layer(inputs)

    @staticmethod
    def backward(context, slope):
        with torch.enable_grad():
            context.layer(context.inputs).backward(slope)
        return None, None


def backward_of(layer, inputs, slope):
    with torch.enable_grad():
        layer(inputs).backward(slope)


class Delegating(Recomputed):
    @staticmethod
    def backward(context, slope):
        backward_of(context.layer, context.inputs, slope)
        return None, None


class Kernel:
    forward = backward = staticmethod(torch.clone)


class Fused(torch.autograd.Function):
    @staticmethod
    def forward(context, inputs):
        return Kernel.forward(inputs)

    @staticmethod
    def backward(context, slope):
        return Kernel.backward(slope)


BODIES = {
    "reentrant": lambda body, inputs: checkpoint(body, inputs, use_reentrant=True),
    "non_reentrant": lambda body, inputs: checkpoint(body, inputs, use_reentrant=False),
    "own_function": Recomputed.apply,
    "own_function_that_delegates": Delegating.apply,
}


def trained(model, forward, sizes=(8, 8, 8)):
    optimizer = Lexicographic(torch.optim.SGD(model.parameters(), lr=0.1))
    slopes = []
    for step, size in enumerate(sizes):
        optimizer.zero_grad()
        for part in range(2):
            inputs, targets = (rows[:size] for rows in batch(2 * step + part))
            outputs = forward(inputs.requires_grad_())
            optimizer.backward(inner=(outputs - targets).square().mean(), outer=outputs.exp().mean())
            slopes.append(inputs.grad)
        optimizer.step()
    assert optimizer.weight > 0
    return flat(model), slopes


@pytest.mark.parametrize("kind", BODIES)
def test_a_recomputed_body_under_a_trainable_head_gets_its_outer_gradient(kind):
    model, twin = network(), network()
    found = trained(model, lambda inputs: model[2](BODIES[kind](model[:2], inputs)))
    wanted = trained(twin, twin)
    torch.testing.assert_close(found[0], wanted[0], rtol=1e-12, atol=0)
    if not kind.startswith("own_function"):
        # A tensor that is no parameter gets the inner gradient alone.
        torch.testing.assert_close(found[1], wanted[1], rtol=1e-12, atol=0)


def test_a_custom_function_that_does_not_reenter_sets_off_hooks_once():
    model, twin, seen = network(), network(), []
    model[0].weight.register_post_accumulate_grad_hook(seen.append)
    found = trained(model, lambda inputs: model[2](Fused.apply(model[:2](inputs))))
    assert len(seen) == 6
    torch.testing.assert_close(found, trained(twin, twin), rtol=1e-12, atol=0)


@pytest.fixture
def compiler_at_its_defaults():
    torch.compiler.reset()
    with config.patch(donated_buffer=True), torch.compiler.config.patch(cache_key_tag=""):
        yield


@pytest.mark.usefixtures("compiler_at_its_defaults")
def test_a_compiled_model_shares_its_forward_pass_on_batches_of_changing_size():
    model, twin = network(), network()
    found = trained(model, torch.compile(model, backend="aot_eager"), (8, 8, 5))
    torch.testing.assert_close(found, trained(twin, twin, (8, 8, 5)))


@pytest.mark.usefixtures("compiler_at_its_defaults")
@pytest.mark.filterwarnings("ignore:.*torch.jit.script_method.* is deprecated")
def test_a_model_that_was_compiled_for_one_backward_pass_is_compiled_again():
    # Only generated code really overwrites what the forward pass saved. Without vector code it compiles sooner.
    model, twin = network(), network()
    compiled = torch.compile(model, dynamic=True, options={"cpp.vec_isa_ok": False})
    compiled(batch(0)[0].requires_grad_()).square().sum().backward()
    torch.testing.assert_close(trained(model, compiled, (8, 5)), trained(twin, twin, (8, 5)))


@pytest.mark.usefixtures("compiler_at_its_defaults")
def test_buffers_that_are_donated_all_the_same_get_a_remedy():
    model = network()
    optimizer = Lexicographic(torch.optim.SGD(model.parameters(), lr=0.1))
    config.donated_buffer = True
    outputs = torch.compile(model, backend="aot_eager", dynamic=True)(batch(0)[0])
    with pytest.raises(RuntimeError, match=r"leave .*donated_buffer off.*Priority"):
        optimizer.backward(inner=outputs.sum(), outer=outputs.exp().sum())
