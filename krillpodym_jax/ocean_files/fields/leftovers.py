"""What a set of sources held that no field was read from, and what was read in doubt."""

from collections.abc import Collection, Mapping
from pathlib import Path

from krillpodym_jax.ocean_files.decoding.levels import LAYER_BOTTOMS
from krillpodym_jax.ocean_files.decoding.opening import passed_over
from krillpodym_jax.ocean_files.decoding.series import Series
from krillpodym_jax.ocean_files.fields.land import Survey

_MOST_NAMED = 30


def unused_notes(series: Collection[Series]) -> list[str]:
    """Sentences that name the variables, and the files of a folder, that were left."""
    used = {(part.label, part.key) for each in series for part in each.parts}
    offered = {label: keys for each in series for label, keys in each.offered.items()}
    files: dict[tuple[str, ...], list[str]] = {}
    for label, keys in offered.items():
        aids = {"ocean_mask", LAYER_BOTTOMS, *(f"{key}_face" for key in keys)}
        left = tuple(str(key) for key in keys if (label, key) not in used and key not in aids)
        if left:
            files.setdefault(left, []).append(Path(label).name)
    places = [
        f"{_listed(keys)} in {names[0]}" + f" and {len(names) - 1} more files" * (len(names) > 1)
        for keys, names in files.items()
    ]
    skipped = list(dict.fromkeys(p.name for each in series for p in passed_over(each.spec.file)))
    notes = [f"Left unused: {_listed(places, '; ')}."] * bool(places)
    dims = {dim for each in series for part in each.parts for dim in part.dims}
    idle = sorted({dim for each in series for dim in each.spec.select} - dims)
    notes += [f"`select` was not used for {_listed(idle)}: no field has such a dimension."] * bool(
        idle
    )
    return notes + [f"Not opened as ocean data: {_listed(skipped)}."] * bool(skipped)


def doubt_notes(surveys: Mapping[str, Survey]) -> list[str]:
    return [f"Check {name}: {doubt}." for name, each in surveys.items() for doubt in each.doubts]


def _listed(names: Collection[str], between: str = ", ") -> str:
    more = len(names) - _MOST_NAMED
    return between.join(list(names)[:_MOST_NAMED]) + f" and {more} more" * (more > 0)
