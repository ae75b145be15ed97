"""`Priority` against a searched weight and against Cooper, and what it adds to the time of a step."""

from __future__ import annotations

import copy
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import median

import torch
from torch.nn.functional import cross_entropy

from experiments.benchmark.plan import Plan
from experiments.benchmark.report import Section, Target, table
from experiments.cases.training import FAMILIAR, HELD_OUT, SCHEDULES, Task, divergence, parity
from torchbilevel.optim import Priority

LEAST_GAIN, MOST_EXCESS, MOST_STEP_COST = 0.8, 0.4, 1.15
# Cooper's multiplier needs a rate of its own, which its user would search for.
DUAL_RATES = (0.01, 0.1, 1.0)
_QUICK_STEPS = 100

# Trains a task within a limit, from a seed, and gives both losses on all the data.
Way = Callable[[Task, float, int], tuple[float, float]]


@dataclass(frozen=True)
class Comparison:
    task: str
    way: str
    gains: list[float]
    excesses: list[float]

    @property
    def is_good(self) -> bool:
        return median(self.gains) >= LEAST_GAIN and median(self.excesses) <= MOST_EXCESS

    def figures(self) -> list[str]:
        return [f"{median(each):.2f} ({min(each):.2f} to {max(each):.2f})" for each in (self.gains, self.excesses)]


def with_priority(task: Task, limit: float, seed: int) -> tuple[float, float]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Priority cannot meet")
        return task.outcome(Priority(limit, task.steps), seed)


def with_cooper(dual_rate: float, task: Task, limit: float, seed: int) -> tuple[float, float]:
    """Simultaneous descent and ascent on the Lagrangian, with the task's optimizer and batches."""
    import cooper

    class Budget(cooper.ConstrainedMinimizationProblem):
        def __init__(self):
            super().__init__()
            multiplier = cooper.multipliers.DenseMultiplier(init=torch.ones(1))
            self.budget = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

        def compute_cmp_state(self):
            inner, outer = task.losses(model, task.sample)
            violation = cooper.ConstraintState(violation=inner - limit)
            return cooper.CMPState(loss=outer, observed_constraints={self.budget: violation})

    torch.manual_seed(seed)
    model, problem = copy.deepcopy(task.model), Budget()
    primal = task.optimizer(model.parameters(), task.rate)
    dual = torch.optim.SGD(problem.dual_parameters(), dual_rate, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(problem, primal, dual)
    scheduler = SCHEDULES[task.schedule](primal, task.steps)
    for _ in range(task.steps):
        optimizer.roll()
        scheduler.step()
    return task.measure(model)


def compare(plan: Plan, name: str, make: Callable[[], Task], ways: dict[str, Way]) -> list[Comparison]:
    """Each way gets, as its limit, the inner loss that the task's fixed weight reaches."""
    found = [Comparison(name.replace("_", " "), way, [], []) for way in ways]
    for seed in range(plan.training_seeds):
        torch.manual_seed(seed)
        task = make() if plan.repeated else replace(make(), steps=_QUICK_STEPS)
        plain, searched = (task.outcome(lambda f, h, w=w: f + w * h, seed + 1) for w in (0.0, task.weight))
        for comparison, way in zip(found, ways.values(), strict=True):
            inner, outer = way(task, searched[0], seed + 1)
            comparison.gains.append((plain[1] - outer) / (plain[1] - searched[1]))
            comparison.excesses.append((inner - searched[0]) / abs(searched[0] - plain[0]))
    for comparison in found:
        print("  {}, {}: gain {}, excess {}".format(name, comparison.way, *comparison.figures()), flush=True)
    return found


def edit_seconds(steps: int) -> dict[str, float]:
    """The median time of a step that teaches distilgpt2 facts through LoRA. The two ways take turns."""
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForCausalLM

    torch.manual_seed(0)
    base = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2").eval()
    # The time depends on the numbers of tokens alone.
    prompts, answers, other = (torch.randint(base.config.vocab_size, size) for size in ((8, 5), (8,), (1, 16)))
    before = base(other).logits[0].detach()
    modules = ["c_attn", "c_fc", "c_proj"]
    model = get_peft_model(base, LoraConfig(target_modules=modules, layers_to_transform=[4, 5], fan_in_fan_out=True))
    optimizer = torch.optim.AdamW([p for p in model.eval().parameters() if p.requires_grad], 5e-3)
    ways = {"a fixed weight": torch.add, "Priority": Priority(0.01)}
    seconds: dict[str, list[float]] = {name: [] for name in ways}
    for _ in range(steps):
        for name, combine in ways.items():
            began = time.perf_counter()
            optimizer.zero_grad()
            facts = cross_entropy(model(prompts, logits_to_keep=1).logits[:, -1], answers)
            combine(facts, divergence(model(other).logits[0], before)).backward()
            optimizer.step()
            seconds[name].append(time.perf_counter() - began)
    return {name: median(times) for name, times in seconds.items()}


def _edit(plan: Plan) -> Section:
    if not plan.edit_steps:
        return Section("", ["The edit of a language model is left out of a quick run."])
    try:
        seconds = edit_seconds(plan.edit_steps)
    except OSError as error:
        return Section("", [f"The edit of a language model is left out: {str(error).splitlines()[0]}"])
    ratio = seconds["Priority"] / seconds["a fixed weight"]
    measure = "A step of a LoRA edit of distilgpt2 with `Priority`, time over a fixed weight's"
    target = Target(measure, f"at most {MOST_STEP_COST}", f"{ratio:.2f}", ratio <= MOST_STEP_COST)
    rows = [[name, f"{1e3 * time:.0f}"] for name, time in seconds.items()]
    return Section("", [table(["The edit of distilgpt2 with", "ms a step"], rows)], [target], [seconds])


def _all_good(which: str, comparisons: list[Comparison]) -> Target:
    good, count = sum(each.is_good for each in comparisons), len(comparisons)
    measure = f"`Priority` on {which}: a gain of at least {LEAST_GAIN} at an excess of at most {MOST_EXCESS}"
    return Target(measure, f"{count} of {count}", f"{good} of {count}", good == count)


def training(plan: Plan) -> Section:
    own: dict[str, Way] = {"Priority": with_priority}
    peers = {f"Cooper, dual rate {rate:g}": partial(with_cooper, rate) for rate in DUAL_RATES[: plan.cases]}
    fairness = compare(plan, "parity on Adult" if plan.data else "parity", partial(parity, plan.data), own | peers)
    familiar, held_out = (
        [each for make in tasks[: plan.cases] for each in compare(plan, make.__name__, make, own)]
        for tasks in (FAMILIAR, HELD_OUT)
    )
    note = (
        "Each task has a fixed weight that a search would find, and the limit is the inner loss that it reaches. The "
        "gain is the share of that weight's fall in the outer loss. The excess is the inner loss above the limit, as a "
        "share of what that weight gives up. Both are measured from plain training on the same batches, and given as "
        f"the median and range of {plan.training_seeds} seeds. Cooper's multiplier starts at 1."
    )
    rows = [[each.task, each.way, *each.figures()] for each in fairness + familiar]
    rows += [[f"{each.task} (held out)", each.way, *each.figures()] for each in held_out]
    targets = [_all_good("familiar kinds of task", fairness[:1] + familiar), _all_good("held-out kinds", held_out)]
    edit = _edit(plan)
    body = [note, table(["Task", "Trained with", "Gain", "Excess"], rows), *edit.body]
    return Section("Training", body, targets + edit.targets, [*fairness, *familiar, *held_out, *edit.records])
