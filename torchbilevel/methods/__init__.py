"""The methods, as objects that hold their parameters: `tb.solve(problem, x0, tb.methods.Tseng1(inertia=0.3))`."""

from torchbilevel.auto import Auto
from torchbilevel.methods.a_irg import AIRG
from torchbilevel.methods.big_sam import BigSAM
from torchbilevel.methods.contraction import HeContraction, InertialContraction, ProjectionContraction, ThongContraction
from torchbilevel.methods.descent import HybridSteepestDescent, TanExtragradient, TanTseng
from torchbilevel.methods.dynamic_barrier import DynamicBarrier
from torchbilevel.methods.equilibria import AnhExtragradient, QuocExtragradient, YuyingExtragradient
from torchbilevel.methods.li import AdaptiveBilevelExtragradient, BilevelExtragradient
from torchbilevel.methods.parallel_tseng import ParallelTseng
from torchbilevel.methods.pb_apg import PBAPG
from torchbilevel.methods.schedules import Decay, Times
from torchbilevel.methods.splitting import (
    ByrneSplit,
    CensorSplit,
    Extragradient,
    ForwardBackward,
    ForwardBackwardForward,
)
from torchbilevel.methods.theory import ParameterWarning
from torchbilevel.methods.tseng import Tseng1, Tseng2
from torchbilevel.methods.viscosity import AdaptiveViscosity

__all__ = [
    "AIRG",
    "PBAPG",
    "AdaptiveBilevelExtragradient",
    "AdaptiveViscosity",
    "AnhExtragradient",
    "Auto",
    "BigSAM",
    "BilevelExtragradient",
    "ByrneSplit",
    "CensorSplit",
    "Decay",
    "DynamicBarrier",
    "Extragradient",
    "ForwardBackward",
    "ForwardBackwardForward",
    "HeContraction",
    "HybridSteepestDescent",
    "InertialContraction",
    "ParallelTseng",
    "ParameterWarning",
    "ProjectionContraction",
    "QuocExtragradient",
    "TanExtragradient",
    "TanTseng",
    "ThongContraction",
    "Times",
    "Tseng1",
    "Tseng2",
    "YuyingExtragradient",
]
