import torch

from torchbilevel.auto.certificate.claim import Claim, Face
from torchbilevel.auto.certificate.judge import Certificate
from torchbilevel.auto.model.statement import Statement
from torchbilevel.core.layout import Layout
from torchbilevel.problem.lowering import lower


def matrix(*rows, dtype=torch.float64):
    return torch.tensor(rows, dtype=dtype)


@torch.no_grad()
def stated(problem, x):
    return Statement(lower(problem, Layout.of(x, batched=False), x[None]), torch.finfo(x.dtype).eps)


def claim_at(statement, x, pins=True, **fields):
    """With no multipliers. If it `pins`, its face holds every row that is exactly at a bound or at its kink."""
    model, u = statement.model, statement.with_copies(x[None].double())
    claim, z = Claim.bare(model, u, torch.ones_like(u[:, :1])), model.stack.forward(u)
    if pins:
        on_kink = (z == model.kink) & (sum(level.absolute for level in model.levels) > 0)
        claim = claim._replace(face=Face.of(model, z == model.low, z == model.high, on_kink, claim.face.side))
    return claim._replace(**fields)


@torch.no_grad()
def judge(statement, claim, tol=1e-6):
    return Certificate(statement).judge(claim, torch.tensor([[True]]), tol)


def judged(problem, x, tol=1e-6, **options):
    statement = stated(problem, x)
    return judge(statement, claim_at(statement, x, **options), tol)
