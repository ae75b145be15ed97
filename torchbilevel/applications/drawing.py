"""Matplotlib figures as pixels, without pyplot's global state."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

BLUE, ORANGE, GREY = "#1050c0", "#e08020", "#909090"
_MOST_BARS, _MOST_LABELS, _LONGEST_LABEL = 150, 40, 22


def render(draw: Callable[[Any], None], width: float = 8.0, height: float = 4.0) -> np.ndarray:
    """Let `draw` fill a figure of this size in inches, and return it as H × W × 3 bytes."""
    try:
        from matplotlib import rc_context
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError('pictures need matplotlib. Run pip install "torchbilevel[plots]"') from error
    # Users' names may hold dollar signs.
    plain: Any = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}
    with rc_context(plain | {"axes.spines.top": False, "axes.spines.right": False}), warnings.catch_warnings():
        # One note says this, in place of a warning for each letter.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support", UserWarning)
        figure = Figure((width, height), dpi=100, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        draw(figure)
        _add_fonts(figure)
        canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def _add_fonts(figure: Any) -> None:
    """Give each text the installed fonts that its letters need."""
    from matplotlib.font_manager import findfont, get_font
    from matplotlib.text import Text

    unshown = []
    for text in figure.findobj(lambda artist: isinstance(artist, Text) and not artist.get_text().isascii()):
        own = get_font(findfont(text.get_fontproperties()))
        families = [_family_with(letter) for letter in text.get_text() if not own.get_char_index(ord(letter))]
        text.set_fontfamily([*text.get_fontfamily(), *dict.fromkeys(filter(None, families))])
        unshown += [text.get_text()] * (None in families)
    if unshown:
        logging.getLogger("torchbilevel.applications").warning(
            "no installed font has the letters of %r, so the picture shows boxes for them. "
            "Install one that has, such as Noto Sans CJK; solution.csv has the names in full.",
            unshown[0],
        )


@cache
def _family_with(letter: str) -> str | None:
    from matplotlib.font_manager import fontManager

    for path in _font_files():
        if letter in (letters := _letters_of(path))[1]:
            # Matplotlib's own list of fonts is a cache, which lacks those installed since.
            fontManager.addfont(path)
            return letters[0]
    return None


@cache
def _font_files() -> list[str]:
    from matplotlib.font_manager import findSystemFonts

    return sorted(findSystemFonts(), key=lambda path: ("bold" in path.lower(), path))


@cache
def _letters_of(path: str) -> tuple[str, str]:
    """A font's family and its letters."""
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # Damaged, or of a kind that Matplotlib cannot draw.
        return "", ""
    # A font of last resort has a box for every letter.
    is_usable = font.scalable and "lastresort" not in font.family_name.replace(" ", "").lower()
    return font.family_name, "".join(map(chr, font.get_charmap())) if is_usable else ""


def short(name: str, longest: int = _LONGEST_LABEL) -> str:
    """On one line, and without characters that would steer a terminal. Names often differ only at their ends."""
    name = " ".join("".join(letter if letter.isprintable() else " " for letter in name).split())
    return name if len(name) <= longest else f"{name[: longest // 2]}…{name[longest // 2 + 1 - longest :]}"


def plot_values(axes: Any, names: Sequence[str], values: np.ndarray, given: Any = None, **labels: str) -> None:
    """Named values, and as dots the `given` ones that they were to be near. `labels` are title, xlabel and ylabel."""
    places = np.arange(len(values))
    if len(values) <= _MOST_BARS:
        axes.bar(places, values, color=BLUE, label="answer")
    else:
        axes.plot(places, values, color=BLUE, linewidth=0.8, label="answer")
    if given is not None:
        axes.plot(places, given, ".", color=ORANGE, label="given")
        add_legend(axes)
    ticks = places[:: 1 if len(values) <= _MOST_LABELS else len(values) // 12]
    axes.set_xticks(ticks, [short(names[tick]) for tick in ticks], rotation=90, fontsize=8)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set(**labels)


def add_legend(axes: Any) -> None:
    """Above the data, so that it hides none."""
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.15 * (high - low))
    axes.legend(loc="upper center", ncols=3, fontsize=8, frameon=False, borderaxespad=0.0, columnspacing=1.0)
