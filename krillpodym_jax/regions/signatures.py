"""A few numbers that tell one polygon from another, for files that do not hold the polygons.

They are the integrals of some plane waves over the polygon, so they do not depend on how its
outline is written. Output files store them: the waves must never change.
"""

from collections.abc import Sequence

import numpy as np
import shapely

_HEADINGS = 0.4 + 2.4 * np.arange(12)  # radians
_WAVENUMBERS = 0.01 * 1.9 ** np.arange(12)  # radians a degree; waves of 630° down to 0.5°
_WAVES = _WAVENUMBERS * np.array([np.cos(_HEADINGS), np.sin(_HEADINGS)])
_ROUNDING = 1e-4  # degrees, by which two writings of one outline may differ


def signature(shape: shapely.Geometry) -> list[float]:
    """The shape's perimeter, and then the integral over it of cos(k·x + 1) for each wave k."""
    integrals = np.zeros(len(_WAVENUMBERS))
    parts = shapely.get_parts(shapely.get_parts(shapely.orient_polygons(shape)))
    for ring in shapely.get_rings(parts):
        points = shapely.get_coordinates(ring)
        edge, middle = np.diff(points, axis=0), (points[1:] + points[:-1]) / 2
        # By the divergence theorem, it is the flux of k sin(k·x + 1) / |k|² out of the shape.
        outward = edge[:, ::-1] * [1, -1]
        mean_sine = np.sin(middle @ _WAVES + 1) * np.sinc(edge @ _WAVES / (2 * np.pi))
        integrals += (outward @ _WAVES * mean_sine).sum(axis=0) / _WAVENUMBERS**2
    return [round(float(x), 7) for x in (shape.length, *integrals)]


def same_polygon(one: Sequence[float], other: Sequence[float]) -> bool:
    """Whether two signatures differ by no more than the rounding of an outline can explain."""
    return np.allclose(one[1:], other[1:], rtol=0, atol=_ROUNDING * min(one[0], other[0]))
