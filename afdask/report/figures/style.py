"""The style that all figures share, and their conversion to PNG and PDF.

Figures are laid out in inches, without pyplot and without a layout engine, which would draw each twice.
"""

import io
import struct
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from afdask.errors import counted
from afdask.report.figures.colours import INK
from afdask.report.summary import printable
from afdask.schema import Array

WIDTH = 7.2  # Two journal columns, in inches.
FONT = 8.0
SMALL_FONT = 7.0
NO_GENES = "No gene is significant, so there is nothing to draw."
_DPI = 200


class _Figure(Figure):
    """A figure that shows itself in a notebook, even where pyplot was never imported."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return figure_bytes(self), {"width": round(self.get_figwidth() * 100)}


def new_figure(width: float = WIDTH, height: float = 4.0) -> Figure:
    """Return an empty white figure of this size in inches, which is not registered with pyplot."""
    figure = _Figure(figsize=(width, height), dpi=_DPI, facecolor="white")
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    return figure


def message_figure(message: str) -> Figure:
    """Return a figure that holds only a sentence, for a plot that has nothing to draw."""
    figure = new_figure(WIDTH, 0.6)
    write(figure, WIDTH / 2, 0.3, message, ha="center")
    return figure


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Add axes in the shared style, placed in inches from the figure's lower left corner."""
    across, up = figure.get_size_inches()
    axes = figure.add_axes((left / across, bottom / up, width / across, height / up))
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_linewidth(0.6)
    axes.tick_params(labelsize=FONT, length=2.5, width=0.6, pad=2)
    axes.xaxis.label.set_fontsize(FONT)
    axes.yaxis.label.set_fontsize(FONT)
    return axes


def write(figure: Figure, x: float, y: float, text: str, **options: Any) -> None:
    """Write text at a place in inches. By default the text starts at `x`, and is centred on the height `y`."""
    options = {"fontsize": FONT, "va": "center", "color": INK, **options}
    figure.text(x / figure.get_figwidth(), y / figure.get_figheight(), text, **options)


def label(name: object, longest: int = 32) -> str:
    """Return a user's name as one line that matplotlib draws literally, shortened in the middle if it is long."""
    text = printable(str(name))
    if len(text) > longest:
        tail = longest // 3
        text = f"{text[: longest - tail - 1]}…{text[-tail:]}"
    return text.replace("$", r"\$")


def shown(drawn: int, total: int, noun: str) -> str:
    """Return words such as "700 of 2,000 genes", or "5 genes" if all are drawn."""
    return counted(total, noun) if drawn >= total else f"{drawn:,} of {counted(total, noun)}"


def widest(labels: Iterable[str], size: float = FONT) -> float:
    """Return the width in inches of the widest label."""
    measure = RendererAgg(1, 1, _DPI).get_text_width_height_descent
    font = FontProperties(size=size)
    with _text_settings():
        return float(max((measure(text, font, False)[0] for text in labels), default=0) / _DPI)


def figure_bytes(figure: Figure, kind: str = "png") -> bytes:
    """Return the figure as the content of a "png" or a "pdf" file. The same figure gives the same bytes."""
    if kind == "png":
        return png_bytes(pixels_of(figure), figure.dpi)
    # Journals ask for TrueType in place of matplotlib's Type 3 fonts.
    with _text_settings(), matplotlib.rc_context({"pdf.fonttype": 42, "savefig.bbox": "standard"}):
        figure.savefig(file := io.BytesIO(), format="pdf", dpi=300, metadata={"CreationDate": None})
    return file.getvalue()


def pixels_of(figure: Figure) -> Array:
    """Draw the figure, and return its pixels as uint8 (rows, columns, RGBA)."""
    canvas = figure.canvas if isinstance(figure.canvas, FigureCanvasAgg) else FigureCanvasAgg(figure)
    with _text_settings():
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def png_bytes(pixels: Array, dpi: float) -> bytes:
    """Return RGBA pixels as the content of a PNG file.

    Each row is stored as its difference from the row above. Pillow would try every filter on each row, which is slower.
    """
    height, width, _ = pixels.shape
    flat, rows = pixels.reshape(height, -1), np.full((height, 1 + 4 * width), 2, np.uint8)
    rows[0, 1:] = flat[0]
    np.subtract(flat[1:], flat[:-1], out=rows[1:, 1:])
    chunks = (
        b"IHDR" + struct.pack(">2I5B", width, height, 8, 6, 0, 0, 0),
        b"pHYs" + struct.pack(">2IB", *[round(dpi / 0.0254)] * 2, 1),
        b"IDAT" + zlib.compress(rows.data, 1),
        b"IEND",
    )
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


@contextmanager
def _text_settings() -> Iterator[None]:
    """Draw text without hinting, which is slow, and without warnings about letters that the font lacks."""
    before = matplotlib.rcParams["text.hinting"]  # rc_context would copy all settings, for each label measured.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        matplotlib.rcParams["text.hinting"] = "no_hinting"
        try:
            yield
        finally:
            matplotlib.rcParams["text.hinting"] = before
