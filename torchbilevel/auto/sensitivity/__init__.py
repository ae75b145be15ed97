"""How a solution changes with the data. `linearise` is the one entry to `auto` for that."""

from torchbilevel.auto.sensitivity.linearised import Linearised
from torchbilevel.auto.sensitivity.weight import linearise

__all__ = ["Linearised", "linearise"]
