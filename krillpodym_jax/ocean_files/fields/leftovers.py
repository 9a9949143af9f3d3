"""What a set of sources held that no field was read from, and what was read in doubt."""

from collections.abc import Collection, Mapping
from pathlib import Path

from krillpodym_jax._errors import first_few
from krillpodym_jax.ocean_files.decoding.levels import LAYER_BOTTOMS
from krillpodym_jax.ocean_files.decoding.opening import passed_over
from krillpodym_jax.ocean_files.decoding.series import Series
from krillpodym_jax.ocean_files.fields.land import Survey

_MOST_NAMED = 30


def doubt_notes(surveys: Mapping[str, Survey]) -> list[str]:
    return [f"Check {name}: {doubt}." for name, each in surveys.items() for doubt in each.doubts]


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
        f"{first_few(keys, _MOST_NAMED)} in {first}"
        + (f" and {len(rest)} more files" if rest else "")
        for keys, (first, *rest) in files.items()
    ]
    dims = {dim for each in series for part in each.parts for dim in part.dims}
    idle = sorted({dim for each in series for dim in each.spec.select} - dims)
    skipped = dict.fromkeys(path.name for each in series for path in passed_over(each.spec.file))
    lists = {
        "Left unused: {}.": first_few(places, _MOST_NAMED, "; "),
        "`select` was not used for {}: no field has such a dimension.": ", ".join(idle),
        "Not opened as ocean data: {}.": first_few(skipped, _MOST_NAMED),
    }
    return [sentence.format(names) for sentence, names in lists.items() if names]
