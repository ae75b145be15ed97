"""Modules of earlier versions, which pickled results and terms name, and so do programs that imported from them."""

import sys
from types import ModuleType

_MOVED = {
    "result": ["core.result"],
    "case": ["problem.case"],
    "callbacks": ["driver.callbacks"],
    "methods.base": ["problem.method"],
    "terms.losses": ["terms.squares", "terms.linear", "terms.l1", "terms.logistic"],
    "terms.sets": ["terms.box", "terms.ball", "terms.half_space", "terms.simplex", "terms.product"],
}


def register() -> None:
    for former, homes in _MOVED.items():
        module = sys.modules[f"torchbilevel.{former}"] = ModuleType(f"torchbilevel.{former}")
        parent, _, name = f"torchbilevel.{former}".rpartition(".")
        setattr(sys.modules[parent], name, module)
        for home in homes:
            names = vars(sys.modules[f"torchbilevel.{home}"])
            vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})
