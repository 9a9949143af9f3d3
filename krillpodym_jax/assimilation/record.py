"""What a set remembers of its assimilation: the prior of the next one, and the surveys it has seen.

Of the surveys it keeps no value: only when and where acoustics were made, and a checksum of that
for each haul.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.assimilation.prior import Prior, nearness_to_shelves
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.surveys.acoustic import AcousticSurveys
from krillpodym_jax.surveys.reading import Surveys

_SEEN = "already in the set"
_NOUNS = {"hauls": "net hauls", "acoustic": "acoustic estimates", "lengths": "hauls' mean lengths"}
_FOOTPRINT = 7  # numbers

Record = Mapping[str, np.ndarray]


def unseen(surveys: Surveys, record: Record) -> tuple[Surveys, list[str]]:
    """Those that a set has not seen, and a warning for each kind of which it has seen some."""
    new, warnings = {}, []
    for name, survey in surveys.given().items():
        marks = record.get(name, np.zeros(0))
        seen = survey.covered_by(marks) if name == "acoustic" else np.isin(_marks(survey), marks)
        new[name] = None if seen.all() else survey.where(~seen, _SEEN)
        if seen.any():
            warnings.append(
                f"The set has already seen {seen.sum():,} of these {len(seen):,} {_NOUNS[name]}, "
                "judging by their dates and places. They are left out, so that they do not count "
                "twice."
            )
    return Surveys(**new), warnings


def _marks(survey: Any) -> Float[np.ndarray, " mark"]:
    if isinstance(survey, AcousticSurveys):
        return survey.footprints().round(2).ravel()
    when = survey.season + getattr(survey, "day", 0) / 1000
    rows = np.round([100 * survey.latitude, 100 * (survey.longitude % 360), 1000 * when])
    rows = np.nan_to_num(rows.T).astype("<i4")
    return np.array([zlib.crc32(row.tobytes()) >> 1 for row in rows], float)


def record_of(prior: Prior, surveys: Surveys, earlier: Record) -> Record:
    record = {**earlier, **{name: getattr(prior, name) for name in Prior.__dataclass_fields__}}
    for name, survey in surveys.given().items():
        marks = np.append(earlier.get(name, []), _marks(survey))
        record[name] = marks if name == "acoustic" else np.unique(marks)
    return record


def prior_of(parameters: Parameters) -> Prior | None:
    """That which a set's assimilation left for the next, if it has had one."""
    if not (record := parameters.assimilated):
        return None
    parts = {name: record.get(name, np.full(1, np.nan)) for name in Prior.__dataclass_fields__}
    prior = Prior(**parts)
    shapes = [x.shape for x in (prior.sizes, prior.ranges, prior.nearness)]
    if (
        shapes != [(5,), (3,), nearness_to_shelves().shape]
        or parts["constraints"].shape[1:] != (prior.count,)
        or not all(np.isfinite(x).all() for x in parts.values())
        or prior.ranges.min() <= 0
        or np.size(record.get("acoustic", [])) % _FOOTPRINT
    ):
        raise InputError(
            f"The table [assimilated] of {parameters.set_name} is not as `assimilate` wrote it. "
            "Put back a good copy."
        )
    return prior
