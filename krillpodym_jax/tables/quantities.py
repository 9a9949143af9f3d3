"""Columns that say what a table's values are of, so that numbers do not pass for grams."""

import re
from typing import Literal

import numpy as np

from krillpodym_jax.tables.columns import Table
from krillpodym_jax.tables.meanings import unused_columns, unused_error, words
from krillpodym_jax.tables.values import key

Quantity = Literal["wet weight", "number", "total length"]

# In a long table, such a column names each row's quantity.
_NAMING = frozenset({"variable", "quantity", "parameter", "metric", "statistic", "measurement"})
_DESCRIBING = _NAMING | {"type", "kind", "basis", "measure", "scale", "transform", "transformation"}
_OF_VALUES = frozenset(
    {"of", "name", "data", "value", "estimate", "density", "biomass", "weight", "mass", "length"}
)
_STATISTIC = r"anomal\w*|log|ln|sd|se|variance|cumulative|relative|index"
_OTHERS = {
    "wet weight": r"numbers?|numeric(al)?|abundance|counts?|individuals?|ind|n|nasc|sa|sv|dry|dw"
    r"|carbon|volum\w*|limit|quota|tac|cpue|effort|product|meal",
    "number": r"weight|(bio)?mass|grams?|g|mg|kg|ww|dw|carbon|nasc|sa|sv|volum\w*|presence",
    "total length": r"carapace|cl|rcl|telson|uropod|eye|weight|(bio)?mass",
}
_SQUARE_MILE = 1852.0**2  # m²
# StoX's `DensityType`: what it means, the quantity, and the divisor that gives that per m².
_STOX = {
    "areanumberdensity": ("numbers per square nautical mile", "number", _SQUARE_MILE),
    "areaweightdensity": ("kg per square nautical mile", "wet weight", _SQUARE_MILE / 1000),
}


def check_quantity(table: Table, name: str, quantity: Quantity) -> None:
    """Refuse an unused column by which some of the values under `name` are not of `quantity`."""
    own = words(table.heading(name)) | {name, "catch", "krill"}
    wanted = f"{table.heading(name)!r} must be the krill's {quantity}"
    for heading, cells in unused_columns(table):
        said = words(heading)
        if not (said & _DESCRIBING and said <= _DESCRIBING | _OF_VALUES | own):
            continue
        for cell in sorted(cells):
            if key(cell) in _STOX and name == "density":
                unit, given, divisor = _STOX[key(cell)]
                remedy = f"Divide by {divisor:,.0f}" if given == quantity else "Give that instead"
                problem = f"means {unit}, and {wanted} per m². {remedy}, and delete this column."
            elif any(re.fullmatch(f"{_OTHERS[quantity]}|{_STATISTIC}", w) for w in words(cell)):
                problem = f"seems to name another quantity, and {wanted}. Delete such rows, or "
                problem += "this column if it means something else."
            else:
                continue
            raise table.error(int(np.argmax(table.keys(heading) == key(cell))), heading, problem)
        if said & _NAMING and len(set(map(key, cells))) > 1:
            remedy = f"Keep only the rows of the krill's {quantity}"
            raise unused_error(table, heading, "each row's quantity", remedy)
