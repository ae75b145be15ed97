"""Reads plain PyTorch functions, and writes them as declared terms.

`tape.py` records the operations of one call. `rules.py` turns each into algebra on an `Expression`, which is affine
in x and in the convex `atoms.py`. `pieces.py` lowers the result, and `reader.py` checks it against the function.
"""

from torchbilevel.reading.problem import ReadProblem

__all__ = ["ReadProblem"]
