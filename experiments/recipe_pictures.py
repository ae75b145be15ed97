"""Run docs/recipes.md as it is written, and draw its pictures: python -m experiments.recipe_pictures"""

import re
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from PIL import Image

from torchbilevel.applications.drawing import BLUE, GREY, ORANGE, render

DOCS = Path(__file__).parents[1] / "docs"


def python_blocks() -> list[str]:
    """The shared loop, then a block for each recipe."""
    return re.findall(r"^```python\n(.*?)^```$", (DOCS / "recipes.md").read_text("utf-8"), re.MULTILINE | re.DOTALL)


def fairness(page: SimpleNamespace, figure: Any) -> None:
    panels = figure.subplots(1, 2, sharey=True)
    for axes, title, model in zip(
        panels, ("Plain training", "Within the budget"), (page.usual, page.fair), strict=True
    ):
        loss, squared_gap = page.fit_and_gap(model, page.everyone)
        chances = model(page.people)[:, 0].sigmoid()
        for rows, label, colour in ((page.group, "favoured group", BLUE), (~page.group, "the others", ORANGE)):
            axes.hist(chances[rows], 20, range=(0, 1), histtype="step", linewidth=1.5, color=colour, label=label)
            axes.axvline(chances[rows].mean(), color=colour, linestyle=":")
        axes.set(title=f"{title}: loss {loss:.3f}, gap {squared_gap.sqrt():.2f}")
        axes.set(xlabel="predicted probability (dotted: the group's mean)")
    panels[0].set(ylabel="people")
    panels[1].legend(loc="upper center", framealpha=1)


def unlearning(page: SimpleNamespace, figure: Any) -> None:
    axes, places = figure.subplots(), torch.arange(10)
    for shift, label, model, colour in ((-0.2, "before", page.knowing, GREY), (0.2, "after", page.forgetful, BLUE)):
        right = (model(page.images).argmax(1) == page.digits).float()
        shares = [100 * right[page.digits == digit].mean() for digit in places]
        label += f": loss {page.keep_and_forget(model)[0]:.4f} on the other digits"
        axes.bar_label(axes.bar(places + shift, shares, 0.4, color=colour, label=label), fmt="%.0f", fontsize=8)
    axes.set(xticks=places, xlabel="digit", ylabel="accuracy (%)")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)


def edit(page: SimpleNamespace, figure: Any) -> None:
    axes = figure.subplots()
    for label, model, colour in (("plain edit", page.plainly_edited, GREY), ("Priority", page.edited, BLUE)):
        drift = page.drift(model, slice(12, 16)).flatten()
        learnt = (model(page.prompts).logits[:, -1].argmax(1) == page.answers).sum()
        label += f": {learnt} of {len(page.answers)} facts, mean divergence {drift.mean():.2g}"
        axes.semilogy(drift, ".-", color=colour, linewidth=0.8, label=label)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="token of the held-out text", ylabel="divergence from the original (nats)")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)


def main() -> None:
    page = SimpleNamespace()
    for block in python_blocks():
        exec(block, vars(page))
    page.plainly_edited = page.train(page.adapted, page.facts_and_drift, 50, 5e-3)
    for draw in (fairness, unlearning, edit):
        with torch.no_grad():
            Image.fromarray(render(partial(draw, page), 9.0, 3.4)).save(DOCS / f"images/recipe_{draw.__name__}.png")


if __name__ == "__main__":
    main()
