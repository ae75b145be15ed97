"""Tomography from a few angles: many images fit the projections, and the one of least total variation is sharp."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import torchbilevel as tb
from torchbilevel.applications.drawing import render
from torchbilevel.applications.inputs import as_array, check_amount, check_choice, reader_options, refuse_without
from torchbilevel.applications.noise import noise_level, plain_fit, scatter
from torchbilevel.applications.projector import Projector, beam
from torchbilevel.applications.remarks import directions, generated
from torchbilevel.files import InputError, Sinogram, read_sinogram
from torchbilevel.files.errors import FilePath, note, option

Preference = Literal["total_variation", "least_norm"]

_LARGEST_SIZE = 4096
# Up to this many weights, storing them costs a few hundred megabytes and makes products several times faster.
_MOST_STORED = 20_000_000
# The default tie-break, for an image whose values are about one.
_TIE = 1e-2
# A larger estimate points to a wrong geometry rather than to noise.
_MOST_NOISE = 0.25
# The default tolerance where the noise is larger still: further digits cost the most time, and tell nothing.
_NOISY_TOL = 1e-3


class Scan(NamedTuple):
    """`values` has one entry for each ray, and is scaled to a pixel of length one."""

    projector: Projector
    values: np.ndarray
    views: int
    phantom: np.ndarray | None = None
    # Of the noise in a measured value.
    deviation: float = 0.0


def tomography(
    data: FilePath | None = None,
    *,
    angles: Sequence[float] | FilePath | None = None,
    views: int | None = None,
    size: int | None = None,
    width: float | None = None,
    noise: float | None = None,
    prefer: Preference = "total_variation",
    tie_break: float | None = None,
    matrix_free: bool | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    seed: int = 0,
    **options: Any,
) -> tb.Case:
    """The preferred non-negative image that fits a sinogram. docs/applications/tomography.md has the keys."""
    options = reader_options(options)
    check_choice("prefer", prefer, get_args(Preference))
    check_amount("noise", noise)
    for key, amount in (("views", views), ("width", width), ("tie_break", tie_break)):
        check_amount(key, amount, positive=True)
    if size is not None and not 2 <= size <= _LARGEST_SIZE:
        raise ValueError(f"size is {size}. Pass the pixels along a side, from 2 to {_LARGEST_SIZE}.")
    if noise is not None and noise >= 1:
        raise ValueError(f"noise is {noise}, so an empty image would fit. Pass a share below 1, such as 0.01.")
    if prefer == "least_norm":
        refuse_without("prefer=total_variation", tie_break=tie_break)
    if data is None:
        refuse_without("data", angles=angles, width=width, **options)
        noise = noise or 0.0
        scan = _simulated(size or 32, views or 6, noise, seed, device)
    else:
        scan = _measured(data, read_sinogram(data, angles=angles, **options), size or 64, views or 30, width, device)
    projector, b, size = scan.projector, scan.values, scan.projector.size
    if matrix_free is None:
        matrix_free = 2 * size * projector.rays > _MOST_STORED
    A = tb.LinearMap(projector.forward, projector.adjoint) if matrix_free else projector.matrix()
    source = "allowed" if noise is not None else "allowed, as estimated from the data"
    if noise is None:
        noise = noise_level(projector.operator() if matrix_free else A, b, scan.deviation)
        if noise > _MOST_NOISE:
            cause = f"the noise and misfit seem to be {noise:.0%} of the data"
            remedy = f"Check the angles and the geometry, or give the share to allow with {option('noise', 0.3)}"
            raise InputError(str(data), cause, remedy)

    inner = [tb.Feasible(tb.Ball(b, noise * np.linalg.norm(b)), at=A), tb.Feasible(tb.Box(0.0, np.inf))]
    outer = tb.Minimize(tb.SquaredDistance())
    # Total variation has ties; a little of the norm makes the choice unique.
    weight = tie_break or _TIE * size / (abs(b).max() or size)
    if prefer == "total_variation":
        outer = tb.Minimize(tb.L1().at(_differences(size)), tb.SquaredDistance(weight=weight))

    def explain(result: tb.Result) -> list[str]:
        image = as_array(result.x)
        misfit = np.linalg.norm(as_array(projector.forward(result.x)) - b) / (np.linalg.norm(b) or 1.0)
        lines = [
            *generated(data, "a scan of a phantom", seed),
            f"{size} × {size} pixels from {projector.rays:,} rays at {scan.views} angles.",
            f"The misfit is {misfit:.2%} of the data's norm, where {noise:.2%} is {source}.",
        ]
        if size**2 > projector.rays:
            unseen = directions(size**2 - projector.rays)
            lines.append(f"The rays leave at least {unseen} free, as far as no pixel falls below zero.")
        elif noise:
            lines.append("There are as many rays as pixels or more, so the choice comes from the allowed misfit.")
        plain = plain_fit(projector.operator() if matrix_free else A, b).reshape(size, size)
        if prefer == "total_variation":
            ours, theirs = (abs(_differences(size) @ each.ravel()).sum() for each in (image, plain))
            lines.append(f"The total variation is {ours:.6g}, where a plain non-negative fit has {theirs:.6g}.")
            lines.append(f"Ties are broken by adding {weight:.6g}·½‖x‖² to the preference.")
        else:
            ours, theirs = np.linalg.norm(image), np.linalg.norm(plain)
            lines.append(f"The norm is {ours:.6g}, where a plain non-negative fit has {theirs:.6g}.")
        if scan.phantom is not None:
            ours, theirs = (
                np.linalg.norm(each - scan.phantom) / np.linalg.norm(scan.phantom) for each in (image, plain)
            )
            lines.append(
                f"The image is {ours:.1%} from the phantom that was scanned; the plain fit is {theirs:.1%} off."
            )
        if result.status == tb.Status.INCONSISTENT:
            lines.append("No image fits so closely. Raise problem.noise, or check the angles and problem.width.")
        return lines

    def picture(x: Tensor) -> np.ndarray:
        first = {"Sinogram": b.reshape(scan.views, -1)} if scan.phantom is None else {"Phantom": scan.phantom}

        def draw(figure: Any) -> None:
            for axes, (title, image) in zip(
                figure.subplots(1, 2), {**first, "Answer": as_array(x)}.items(), strict=True
            ):
                shown = axes.imshow(image, cmap="gray", interpolation="nearest")
                if title == "Sinogram":
                    # Its values are no longer in the file's units, so it gets no scale.
                    axes.set(title=title, xlabel="ray", ylabel="view", aspect="auto")
                else:
                    axes.set(title=title, xlabel="pixel column", ylabel="pixel row")
                    figure.colorbar(shown, shrink=0.8, label="attenuation")

        return render(draw, 9.0)

    def tables(x: Tensor) -> dict[str, dict[str, Any]]:
        return {"image.csv": {f"column {j + 1}": column for j, column in enumerate(as_array(x).T)}}

    x0 = torch.zeros(size, size, dtype=dtype, device=device)
    tol = _NOISY_TOL if noise > _NOISY_TOL else None
    return tb.Case(tb.Bilevel(outer, inner), x0, tables=tables, picture=picture, explain=explain, tol=tol)


def phantom(size: int, seed: int = 0) -> np.ndarray:
    """A casting: a plate with holes and denser inlays."""
    random = np.random.default_rng(seed)
    y, x = (np.indices((size, size)) + 0.5) / size * 2 - 1
    image = 0.5 * (x**4 + y**4 < 0.85**4)
    for index, turn in enumerate(random.uniform(0, 2 * np.pi) + 2 * np.pi * np.arange(4) / 4):
        reach = random.uniform(0.14, 0.26, 2)
        across, down = abs(x - 0.45 * np.cos(turn)) / reach[0], abs(y - 0.45 * np.sin(turn)) / reach[1]
        image[(np.maximum(across, down) if index < 2 else np.hypot(across, down)) < 1] = index % 2
    return image


def _differences(size: int) -> sparse.csr_array:
    """Between each pixel and its neighbours below and to the right."""
    step, same = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)), sparse.eye_array(size)
    return sparse.vstack([sparse.kron(step, same, "csr"), sparse.kron(same, step, "csr")], format="csr")


def _simulated(size: int, views: int, noise: float, seed: int, device: torch.device | str) -> Scan:
    image = phantom(size, seed)
    rays = beam(180 * (np.arange(views) + 0.5) / views, np.arange(size) - (size - 1) / 2)
    projector = Projector(size, *rays, device)
    clean = as_array(projector.forward(torch.as_tensor(image, device=device)))
    error = np.random.default_rng([seed, 1]).standard_normal(len(clean))
    # Scaled so that the phantom itself still fits within `noise`.
    error *= noise / (1 + noise) * np.linalg.norm(clean) / np.linalg.norm(error)
    return Scan(projector, clean + error, views, image)


def _measured(
    path: FilePath, sinogram: Sinogram, size: int, views: int, width: float | None, device: torch.device | str
) -> Scan:
    if sinogram.angles is None:
        remedy = f"Give one in degrees for each row, as a list or a file, with {option('angles', '[0,45,90,135]')}"
        raise InputError(path, "the sinogram has no angles", remedy)
    (count, cells), fan = sinogram.values.shape, sinogram.geometry
    if views < count:
        note(path, f"{views} of its {count} angles are used; to change that, set {option('views', count)}")
    rows = np.arange(views) * count // views if views < count else np.arange(count)
    # In detector cells, as seen at the axis of rotation.
    pixel = (width or cells) / size
    # Cells much finer than a pixel are averaged: they would add work, but no detail.
    starts = np.arange(0, cells, max(1, int(pixel)))
    counts = np.diff(starts, append=cells)
    values = np.add.reduceat(sinogram.values[rows], starts, axis=1) / counts
    offsets = (starts + (counts - cells) / 2) / pixel
    length = pixel * (1.0 if fan is None else fan.pixel_size)
    if fan is not None and fan.source_origin / length <= size / 2**0.5:
        cause = "the source would pass through the image's corners"
        raise InputError(path, cause, f"Check the geometry, or give a smaller {option('width', cells // 2)}")
    rays = beam(sinogram.angles[rows], offsets, None if fan is None else fan.source_origin / length)
    deviation = scatter(sinogram.values[rows]) / counts[0] ** 0.5 / length
    return Scan(Projector(size, *rays, device), values.ravel() / length, len(rows), deviation=deviation)
