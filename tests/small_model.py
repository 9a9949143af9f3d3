"""A small, rough ocean and a short life cycle, which exercise every branch and compile quickly."""

import numpy as np

from krillpodym_jax import Grid, Parameters
from krillpodym_jax.forcing.source import Forcing

SHORT_LIFE = Parameters(
    free_larvae_last_class=8, late_larvae_last_class=12, juveniles_last_class=20, age_classes=40
)
RANGES = {
    "temperature": (-1, 5.5),
    "temperature_deep": (0, 3.5),
    "ice_fraction": (0, 0.6),
    "chlorophyll": (0, 1.2),
    "primary_production": (0, 600),
    "micronekton": (0, 6),
    **dict.fromkeys(["u", "v", "u_deep", "v_deep", "u_ice", "v_ice"], (-0.8, 0.8)),
}


class RandomOcean(Forcing):
    """Seeded noise that repeats yearly, on 10° cells with some land. Keywords fix a field."""

    def __init__(self, seed=0, **fixed):
        rng = np.random.default_rng(seed)
        self.grid = Grid(rng.random(Grid.circumpolar(10).shape) > 0.15)
        shape = (52, self.grid.n_cells)
        self.data = {
            name: (rng.uniform(*limits, shape[1]) + 0.1 * rng.uniform(*limits, shape)) / 1.1
            for name, limits in RANGES.items()
        }
        self.data |= {name: np.broadcast_to(value, shape) for name, value in fixed.items()}
        self.data = {name: values.astype(np.float32) for name, values in self.data.items()}
        self.names, self.depth = frozenset(self.data), None
        self.first_step, self.end_step = 52, None
        self.origin = {"source": "noise", "fingerprint": f"{seed}{sorted(fixed)}", "fields": {}}

    def fields(self, step, names):
        return {name: self.data[name][step % 52] for name in names}

    def faces(self, step, u, v):
        return np.stack(list(self.fields(step, [u, v]).values()))

    def repeat_key(self, step):
        return step % 52
