"""A line search that calls an already compiled loss.

optax's own would compile the loss again inside their loops, which for a spin-up takes longer
than a dozen gradients.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from krillpodym_jax.fit.free import Vector

_DECREASE, _FLATTENING = 1e-4, 0.9  # Wolfe's two constants


class Point(NamedTuple):
    position: Vector
    value: float
    gradient: Vector


def search(
    evaluate: Callable[[Vector], Point],
    start: Point,
    direction: Vector,
    longest: float,
    trials: int,
) -> Point | None:
    """A point along `direction` that meets Wolfe's conditions, or failing that any lower one."""
    slope = float(start.gradient @ direction)
    if not slope < 0:
        return None
    best, short, long, length = None, 0.0, math.inf, min(1.0, longest)
    for _ in range(trials):
        point = evaluate(start.position + length * direction)
        rise = point.value - start.value
        if rise < _DECREASE * length * slope and (best is None or point.value < best.value):
            best, short = point, length
            if point.gradient @ direction >= _FLATTENING * slope or length >= longest:
                break
            length = min(4 * length, (length + long) / 2, longest)
        elif short:
            break
        else:
            # The least of the parabola through what is known, kept well within the interval.
            least = -slope * length / (2 * (rise - slope * length))
            long, length = length, length * min(max(least, 0.1), 0.5)
    return best
