"""The built-in problem: many curves fit a few measurements exactly, and the outer level picks one."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

import torchbilevel as tb

_WINDOW = 3
_MOST_POINTS = 5000


def demo(
    points: int = 100,
    measurements: int = 12,
    prefer: Literal["smooth", "small"] = "smooth",
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    seed: int = 0,
) -> tb.Case:
    if not 1 <= measurements <= points // _WINDOW or points > _MOST_POINTS:
        raise ValueError(
            f"points is {points} and measurements is {measurements}. "
            f"Pass at least one measurement, at least {_WINDOW} points for each, and at most {_MOST_POINTS} points."
        )
    waves = np.sin(np.pi * np.outer(np.arange(1, points + 1) / (points + 1), [1, 2, 3, 4]))
    curve = waves @ (np.array([1.0, 0.0, 0.0, 0.0]) + 0.4 * np.random.default_rng(seed).standard_normal(4))
    centers = ((np.arange(measurements) + 0.5) * points / measurements).astype(int)
    sensors = (abs(np.arange(points) - centers[:, None]) <= _WINDOW // 2) / _WINDOW
    readings = sensors @ curve
    # The curve is zero just outside both ends.
    slopes = np.diff(np.eye(points + 2), axis=0)[:, 1:-1]

    # The answer in closed form, for the true error.
    metric = slopes.T @ slopes if prefer == "smooth" else np.eye(points)
    directions = np.linalg.solve(metric, sensors.T)
    solution = directions @ np.linalg.solve(sensors @ directions, readings)
    least_norm = np.linalg.pinv(sensors) @ readings

    def explain(result: tb.Result) -> list[str]:
        fits = (result.x.numpy(force=True), least_norm)
        ours, plain = (np.linalg.norm(fit - curve) / np.linalg.norm(curve) for fit in fits)
        return [
            f"The data is generated, from seed {seed}. torchbilevel --help shows how to use your own.",
            f"Many curves of {points} points fit the {measurements} measurements exactly: "
            f"they are free in {points - measurements} directions.",
            f"This one is {ours:.0%} from the curve that was measured; a plain least-squares fit is {plain:.0%} off.",
        ]

    def picture(x: Tensor) -> np.ndarray:
        curves = {"measured curve": curve, "plain least squares": least_norm, "this answer": x.numpy(force=True)}
        return _plot(curves, centers, readings)

    preference = tb.LeastSquares(slopes, np.zeros(points + 1)) if prefer == "smooth" else tb.SquaredDistance()
    problem = tb.Bilevel(outer=tb.Minimize(preference), inner=tb.Minimize(tb.LeastSquares(sensors, readings)))
    x0 = torch.zeros(points, dtype=dtype, device=device)
    return tb.Case(problem, x0, solution=torch.as_tensor(solution), picture=picture, explain=explain)


def _plot(curves: dict[str, np.ndarray], places: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Drawn with Pillow, so that a first run has its picture without matplotlib."""
    left, top, right, bottom = 130, 130, 1400, 690
    canvas = Image.new("RGB", (1440, 800), "white")
    pen = ImageDraw.Draw(canvas)
    write = partial(pen.text, fill="black", font=ImageFont.load_default(28))
    low, high = min(map(np.min, curves.values())), max(map(np.max, curves.values()))
    count = len(next(iter(curves.values())))
    across: Any = partial(np.interp, xp=(0, count - 1), fp=(left, right))
    down: Any = partial(np.interp, xp=(low, high), fp=(bottom - 20, top))

    pen.line([(left, top - 10), (left, bottom), (right, bottom)], fill="black", width=2)
    for tick in _ticks(1, count, least_step=1.0):
        pen.line([(across(tick - 1), bottom), (across(tick - 1), bottom + 10)], fill="black", width=2)
        write((across(tick - 1), bottom + 16), f"{tick:g}", anchor="mt")
    for tick in _ticks(low, high):
        pen.line([(left - 10, down(tick)), (left, down(tick))], fill="black", width=2)
        write((left - 16, down(tick)), f"{tick:g}", anchor="rm")
    write(((left + right) / 2, bottom + 60), "point", anchor="mt")
    write((left, top - 20), "height", anchor="mb")

    styles = [("#b0b0b0", 14), ("#e08020", 4), ("#1050c0", 6)]
    for index, ((label, curve), (color, thickness)) in enumerate(zip(curves.items(), styles, strict=True)):
        pen.line(list(zip(across(np.arange(count)), down(curve), strict=True)), color, thickness, "curve")
        pen.line([(left + 340 * index, 40), (left + 340 * index + 50, 40)], color, thickness)
        write((left + 340 * index + 62, 40), label, anchor="lm")
    for x, y in [*zip(across(places), down(readings), strict=True), (left + 1000, 40)]:
        pen.ellipse((x - 8, y - 8, x + 8, y + 8), fill="black")
    write((left + 1022, 40), "measurement", anchor="lm")
    # Halving the size smooths the lines.
    return np.array(canvas.reduce(2))


def _ticks(low: float, high: float, least_step: float = 1e-300) -> np.ndarray:
    """A few round numbers from low to high."""
    rough = max((high - low) / 6, least_step)
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough))
    step = steps[steps >= rough][0]
    return step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) + 0.0
