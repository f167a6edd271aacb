"""Names on a map, each placed where it covers no other."""

from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.plotting.canvas import literal

_FONT_PT = 7.5
_LETTER_WIDTH = 0.58
"""Of an average letter, as a share of the font's size."""

_LONGEST = 60
_OFFSETS_PT = [
    distance * np.exp(1j * np.deg2rad(angle))
    for distance in (14, 26, 40, 58, 80)
    for angle in (45, -45, 135, -135, 15, -15, 165, -165, 80, -80, 100, -100)
]


def tag(ax: Any, spots: list[complex], texts: list[str], buses: Array, colours: list[str] | None = None) -> None:
    """Label the spots in order of priority, clear of the `buses` if there is room. The axes need their final size."""
    ax.margins(0.08)
    ax.figure.draw_without_rendering()
    to_points = 72 / ax.figure.dpi
    frame = ax.get_window_extent().get_points().ravel() * to_points
    at = ax.transData.transform([(spot.real, spot.imag) for spot in spots] or np.empty((0, 2))) * to_points
    others = ax.transData.transform(np.column_stack((buses.real, buses.imag))) * to_points
    taken = np.vstack((np.hstack((at - 5, at + 5)), np.hstack((others - 2, others + 2))))
    for spot, (x, y), text, colour in zip(spots, at, texts, colours or ["black"] * len(spots), strict=True):
        short = text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"
        boxes = np.array([_box(x + offset.real, y + offset.imag, offset, short) for offset in _OFFSETS_PT])
        covered = np.maximum(
            np.minimum(boxes[:, None, 2:], taken[:, 2:]) - np.maximum(boxes[:, None, :2], taken[:, :2]), 0.0
        ).prod(axis=2)
        outside = np.maximum(np.hstack((frame[:2] - boxes[:, :2], boxes[:, 2:] - frame[2:])), 0.0).sum(axis=1)
        best = int((covered.sum(axis=1) + _FONT_PT * outside).argmin())
        offset, taken = _OFFSETS_PT[best], np.vstack((taken, boxes[best]))
        ax.annotate(
            literal(short),
            (spot.real, spot.imag),
            (offset.real, offset.imag),
            textcoords="offset points",
            ha="left" if offset.real > 0 else "right",
            va="center",
            fontsize=_FONT_PT,
            color=colour,
            zorder=5,
            bbox={"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8},
            arrowprops={"arrowstyle": "-", "color": "0.15", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 1},
        ).set_in_layout(False)


def _box(x: float, y: float, offset: complex, text: str) -> list[float]:
    width = _LETTER_WIDTH * _FONT_PT * len(text) + 2
    left = x if offset.real > 0 else x - width
    return [left, y - 0.7 * _FONT_PT, left + width, y + 0.7 * _FONT_PT]
