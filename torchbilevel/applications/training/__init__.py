"""Train a network on a table: the preferred model among those whose loss is within a limit."""

from torchbilevel.applications.training.network import Network
from torchbilevel.applications.training.recipe import Recipe, training

__all__ = ["Network", "Recipe", "training"]
