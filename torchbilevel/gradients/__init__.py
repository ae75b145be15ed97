"""Gradients through the solution, by implicit differentiation. docs/gradients.md explains the method."""

from torchbilevel.gradients.attach import with_gradients, with_zero_gradients

__all__ = ["with_gradients", "with_zero_gradients"]
