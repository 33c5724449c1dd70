"""Labels on a plotted map that do not cover each other, at whatever size the figure is drawn.

Each label in turn takes the free place nearest to its point, and gets a leader line to it. `labels.js` does the same
on a page.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox

from pp_cpts.core.checks import Floats

_STEP_PT = 7  # between the rings of places that are tried
_PADDING_PT = 2
_ANGLES = np.pi / 8 * np.array([2, 14, 6, 10, 4, 12, 0, 8, 1, 15, 7, 9, 3, 13, 5, 11])  # the diagonals first
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_ZORDER = 9


class MapLabels(Artist):
    """Draws nothing itself. It moves its labels just before they are drawn, when the size of the axes is known."""

    zorder = _ZORDER - 0.5

    def __init__(self, ax: Axes) -> None:
        super().__init__()
        self._ax = ax
        self._labels: list[tuple[Annotation, float]] = []
        self.set_in_layout(False)
        ax.add_artist(self)

    def add(self, text: str, point: Floats, radius_pt: float, colour: str) -> None:
        """Label a point, around which a symbol of some radius must stay clear."""
        label = self._ax.annotate(
            text,
            tuple(point),
            xytext=(0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=8,
            color=colour,
            zorder=_ZORDER,
            bbox={"facecolor": "white", "alpha": 0.85, "edgecolor": "none", "pad": 1},
            arrowprops={"arrowstyle": "-", "color": colour, "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0.6 * radius_pt},
        )
        label.set_in_layout(False)
        self._labels.append((label, radius_pt))

    def draw(self, renderer: RendererBase) -> None:
        pixels_per_pt: Any = renderer.points_to_pixels(1.0)
        frame = self._ax.bbox
        points = [self._ax.transData.transform(label.xy) for label, _ in self._labels]
        radii = [radius_pt * pixels_per_pt for _, radius_pt in self._labels]
        taken = [Bbox([point - radius, point + radius]) for point, radius in zip(points, radii)]
        for (label, _), point, radius in zip(self._labels, points, radii):
            label.set_visible(True)
            half_size = np.array(Text.get_window_extent(label, renderer).size) / 2 + _PADDING_PT * pixels_per_pt
            boxes = _boxes_around(point, half_size, radius, _STEP_PT * pixels_per_pt, frame)
            box = next((box for box in boxes if not box.count_overlaps(taken)), None)
            if box is None:  # the map is full
                label.set_visible(False)
                continue
            taken.append(box)
            label.xyann = tuple((box.get_points().mean(axis=0) - point) / pixels_per_pt)


def _boxes_around(point: Floats, half_size: Floats, radius: float, step: float, frame: Bbox) -> Iterator[Bbox]:
    """List the places for a label that lie within the frame, the nearest first."""
    for gap in np.arange(radius + step / 2, max(frame.size), step):
        for centre in point + _DIRECTIONS * (gap + half_size):
            if (centre - half_size >= frame.min).all() and (centre + half_size <= frame.max).all():
                yield Bbox([centre - half_size, centre + half_size])
