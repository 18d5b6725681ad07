"""Draw heatmaps, their strips of groups and their colour scales, all placed in inches on one pair of axes.

A pair of axes for each part would be simpler, but matplotlib is slow to make and to draw axes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, to_rgba_array
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle
from matplotlib.transforms import IdentityTransform

from afdask.report.figures.colours import GREY, INK, NEGATIVE, PALE, POSITIVE
from afdask.report.figures.style import SMALL_FONT, new_figure, write
from afdask.schema import Array

DIVERGING = LinearSegmentedColormap.from_list(
    "diverging", ["#033B5E", NEGATIVE, "#9CCBE6", "white", "#F5B98A", POSITIVE, "#702F00"], 255
).with_extremes(bad=GREY)
SEQUENTIAL = LinearSegmentedColormap.from_list("sequential", ["white", "#B9B3D9", "#6A51A3", "#21083F"])
SIGNS = ListedColormap([NEGATIVE, PALE, POSITIVE])
TRACKS = colormaps["cividis"].with_extremes(bad="white")

LINE_HEIGHT = 0.125
STRIP_WIDTH = 0.09
_LEADER = 0.13


class Box(NamedTuple):
    """A rectangle, in inches from the lower left corner of the figure."""

    left: float
    bottom: float
    width: float
    height: float

    @property
    def right(self) -> float:
        return self.left + self.width

    @property
    def top(self) -> float:
        return self.bottom + self.height


class Group(NamedTuple):
    """A number of consecutive `rows` of a heatmap, with the label and the colour that mark them."""

    rows: int
    label: str
    colour: str


class _Cells(AxesImage):
    """An image of RGBA bytes in which each pixel takes the colour of its cell.

    matplotlib would resample the colours as floating-point numbers, which takes several times as long.
    """

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        if unsampled:  # A PDF holds the cells themselves.
            return super().make_image(renderer, magnification, unsampled)
        left, bottom, right, top = (round(edge * magnification) for edge in self.get_window_extent(renderer).extents)
        cells = np.ascontiguousarray(self.get_array()).view(np.uint32)
        rows, columns = _centres(len(cells), 0, top - bottom), _centres(0, cells.shape[1], right - left)
        pixels = cells.take(columns.astype(int), axis=1).take(rows.astype(int), axis=0).view(np.uint8)
        return pixels, left / magnification, bottom / magnification, IdentityTransform()


class Sheet:
    """A figure on which everything is placed in inches."""

    def __init__(self, width: float, height: float) -> None:
        self.figure = new_figure(width, height)
        self._axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
        self._axes.set_axis_off()

    def text(self, x: float, y: float, text: str, **options: Any) -> None:
        write(self.figure, x, y, text, **options)

    def note(self, x: float, y: float, text: str, **options: Any) -> None:
        """Write text in the small font."""
        write(self.figure, x, y, text, fontsize=SMALL_FONT, **options)

    def lines(self, segments: Sequence[Any], colour: str = INK, width: float = 0.4) -> None:
        self._axes.add_collection(LineCollection(segments, colors=colour, linewidths=width), autolim=False)

    def dots(self, across: Array, up: Array, colours: Any, area: float) -> None:
        self._axes.scatter(across, up, area, colours, linewidths=0)

    def bars(self, box: Box, heights: Array, colour: str) -> None:
        """Draw a histogram whose highest bar fills the box. A bar that is not empty is never too low to see."""
        edges = np.linspace(box.left, box.right, len(heights) + 1).repeat(2)
        tops = np.maximum(box.height * heights / max(heights.max(), 1e-300), 0.015 * (heights > 0))
        corners = np.column_stack([edges, box.bottom + np.pad(tops.repeat(2), 1)])
        shape = PolyCollection([corners], facecolors=colour, edgecolors=colour, linewidths=0.2, label="bars")
        self._axes.add_collection(shape, autolim=False)

    def outline(self, box: Box, colour: str = INK, width: float = 0.4) -> None:
        self._axes.add_artist(Rectangle(box[:2], *box[2:], fill=False, edgecolor=colour, linewidth=width))

    def heatmap(self, box: Box, values: Array, colours: Colormap, low: float, high: float, name: str) -> None:
        """Draw values (rows, columns), the first row at the top. `name` becomes the image's label."""
        self._image(box, colours((values - low) / (high - low), bytes=True), name)

    def scale(self, box: Box, colours: Colormap, ticks: Sequence[str], title: str) -> None:
        """Draw a colour bar under its title. The ticks run from end to end, or name each of a few colours."""
        self.heatmap(box, np.arange(colours.N)[None] + 0.5, colours, 0, colours.N, "scale")
        inset = box.width / (2 * len(ticks)) if len(ticks) == colours.N else 0
        for x, tick in zip(np.linspace(box.left + inset, box.right - inset, len(ticks)), ticks, strict=True):
            self.note(x, box.bottom - 0.04, tick, ha="center", va="top")
        self.note(box.left + box.width / 2, box.top + 0.09, title, ha="center")

    def column_names(self, box: Box, names: Sequence[str], *, upright: bool = True) -> None:
        """Name the columns of a heatmap, above it."""
        for x, name in zip(_centres(box.left, box.right, len(names)), names, strict=True):
            turn = {"rotation": 90 if upright else 45, "rotation_mode": "anchor"}
            self.note(x, box.top + 0.05, name, **turn)

    def row_names(self, x: float, box: Box, names: Sequence[str], side: str) -> None:
        """Name the rows of a heatmap, with the `side` ("left" or "right") of each name at `x`."""
        for y, name in zip(_centres(box.top, box.bottom, len(names)), names, strict=True):
            self.note(x, y, name, ha=side)

    def strip(self, box: Box, groups: Sequence[Group], *, on_left: bool = True) -> None:
        """Mark groups of rows with a coloured strip beside a heatmap.

        Labels that would overlap are moved apart. If there is no room for all, only the largest groups are labelled.
        """
        outward = -1 if on_left else 1
        near = (box.left if on_left else box.right) + outward * 0.03
        far = near + outward * STRIP_WIDTH
        rows = np.array([group.rows for group in groups])
        colours = (to_rgba_array([group.colour for group in groups]) * 255).round().astype(np.uint8)
        place = Box(min(near, far), box.bottom, STRIP_WIDTH, box.height)
        self._image(place, np.repeat(colours, rows, axis=0)[:, None], "strip")

        room = max(1, int(box.height / LINE_HEIGHT))
        named = np.sort(np.argsort(-rows, kind="stable")[:room])
        middles = ((np.cumsum(rows) - rows / 2) / rows.sum() * box.height)[named]
        depths = spread(middles, LINE_HEIGHT, box.height)
        end = far + outward * (_LEADER - 0.03)
        leaders = [[(far, box.top - a), (end, box.top - b)] for a, b in zip(middles, depths, strict=True)]
        self.lines(leaders, GREY)
        for number, depth in zip(named, depths, strict=True):
            side = "right" if on_left else "left"
            self.note(far + outward * _LEADER, box.top - depth, groups[number].label, ha=side)

    def divide(self, box: Box, groups: Sequence[Group]) -> None:
        """Rule a heatmap between its groups of rows."""
        ends = np.cumsum([group.rows for group in groups])
        self.lines([[(box.left, y), (box.right, y)] for y in box.top - ends[:-1] / ends[-1] * box.height])

    def _image(self, box: Box, pixels: Array, name: str) -> None:
        extent = (box.left, box.right, box.bottom, box.top)
        image = _Cells(self._axes, extent=extent, interpolation="none", origin="upper", label=name)
        image.set_data(pixels)
        self._axes.add_image(image)
        self.outline(box)


def spread(places: Array, gap: float, length: float) -> Array:
    """Return ascending `places` between 0 and `length`, moved as little as possible to be at least `gap` apart."""
    steps = gap * np.arange(places.size)
    crowds: list[list[float]] = []
    for wish in places - steps:
        crowds.append([wish])
        while len(crowds) > 1 and np.mean(crowds[-2]) > np.mean(crowds[-1]):
            crowds[-2:] = [crowds[-2] + crowds[-1]]
    starts = [np.mean(crowd) for crowd in crowds for _ in crowd]
    return np.clip(starts, gap / 2, length - gap / 2 - steps[-1]) + steps


def ranks(values: Array) -> Array:
    """Return each column's ranks, scaled from 0 to 1, and NaN where a value is missing."""
    found = pd.DataFrame(values).rank()
    return ((found - found.min()) / (found.max() - found.min()).clip(lower=1)).to_numpy()


def _centres(start: float, stop: float, cells: int) -> Array:
    return start + (stop - start) * (np.arange(cells) + 0.5) / cells
