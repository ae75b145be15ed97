"""A picture of a run: both losses, the limit and the weight."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchbilevel.applications.drawing import BLUE, GREY, ORANGE, render

# The tags of each panel's curves, with their labels and styles.
_PANELS = {
    "Inner loss": [
        ("plain_loss/inner", "plain training", GREY, "-"),
        ("loss/inner", "Priority", BLUE, "-"),
        ("validation/inner", "validation", BLUE, ":"),
        ("loss/limit", "limit", ORANGE, "--"),
    ],
    "Outer loss": [("plain_loss/outer", "plain training", GREY, "-"), ("loss/outer", "Priority", BLUE, "-")],
    "Weight of the outer loss": [("weight", "Priority", BLUE, "-")],
}
# Values that span more than this factor get a logarithmic axis.
_WIDE = 20


def draw_curves(points: Sequence[Mapping[str, float]]) -> np.ndarray:
    """Each point has a `step`, and values under some of the tags that TensorBoard gets."""

    def draw(figure: Any) -> None:
        panels = figure.subplots(1, len(_PANELS))
        for axes, (title, curves) in zip(panels, _PANELS.items(), strict=True):
            shown: list[float] = []
            for tag, label, colour, style in curves:
                if pairs := [(point["step"], point[tag]) for point in points if tag in point]:
                    steps, values = zip(*pairs, strict=True)
                    axes.plot(steps, values, style, color=colour, label=label, linewidth=1.2)
                    shown += values
            positive = [value for value in shown if value > 0]
            if positive and min(shown) >= 0 and max(positive) > _WIDE * min(positive):
                axes.set_yscale("log", nonpositive="mask")
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter("")
            axes.set(title=title, xlabel="step")
        panels[0].legend()

    return render(draw, 10.0, 3.2)
