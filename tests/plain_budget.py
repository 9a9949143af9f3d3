"""A small run's regions and life, for budgets that are worked out in plain NumPy."""

import numpy as np
from polygon_files import write_boxes
from small_model import SHORT_LIFE

from krillpodym_jax.run.seasons import budget_table

# Their edges cross cells, and two of them overlap.
BOXES = {"west": (-127, -33), "east": (-33, 64), "middle": (-60, 10)}
LIFE = SHORT_LIFE.replace(age_classes=60)
_AGE = (np.arange(LIFE.age_classes) + 0.5) / 52
LENGTH = 60 * (1 - np.exp(-0.45 * (np.floor(_AGE) + np.minimum(_AGE % 1, 0.25) / 0.25)))
IS_POSTLARVAL = np.arange(LIFE.age_classes) >= LIFE.late_larvae_last_class
GRAMS = 2.236e-6 * LENGTH**3.314 * IS_POSTLARVAL


def residuals(run):
    """What each row of the budget leaves unexplained, over its largest term."""
    x = budget_table(run)
    drift = (x.inflow_t - x.outflow_t).fillna(x.net_drift_t)
    rest = x.change_t - x.recruits_t - x.growth_t - drift + x.deaths_t + x.predation_t + x.catch_t
    return rest.abs() / x.filter(like="_t").abs().max(axis=1)


def boxes_file(folder):
    return write_boxes(folder / "boxes.geojson", BOXES)


def box_shares(grid, west, east):
    """The share of each cell that is in such a box, from 70°S to 55°S."""
    x, y = grid.cell_longitude, grid.cell_latitude
    across = np.clip(x + grid.dlon / 2, west, east) - np.clip(x - grid.dlon / 2, west, east)
    edges = np.array([y - grid.dlat / 2, y + grid.dlat / 2])
    inside, whole = (
        np.diff(np.sin(np.radians(e)), axis=0)[0] for e in (edges.clip(-70, -55), edges)
    )
    return across / grid.dlon * inside / whole
