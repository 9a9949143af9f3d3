"""All the forcing variables that a set of files can give, and what was left unused in them."""

from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from krillpodym_jax._errors import InputError, first_few
from krillpodym_jax.forcing.variables import INGREDIENTS, READABLE, VARIABLES
from krillpodym_jax.ocean_files.decoding.levels import LAYER_BOTTOMS, LayerError
from krillpodym_jax.ocean_files.decoding.naming import candidates, listed, maps_in, objection
from krillpodym_jax.ocean_files.decoding.opening import open_all, passed_over
from krillpodym_jax.ocean_files.decoding.part import Part
from krillpodym_jax.ocean_files.decoding.series import Series
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec, field_spec

_MICRONEKTON = [name for name in INGREDIENTS if name.startswith("micronekton")]
_MOST_NAMED = 30


def recognised_keys(file: Any) -> dict[str, list[Hashable]]:
    """For each forcing variable, the files' variables that bear one of its names."""
    found: dict[str, list[Hashable]] = {}
    for opened in open_all(file):
        for name in READABLE:
            if keys := candidates(opened.dataset, name):
                found[name] = list(dict.fromkeys([*found.get(name, []), *keys]))
    return {name: found[name] for name in READABLE if name in found}


def deep_enough(name: str, spec: FieldSpec, keys: list[Hashable]) -> bool:
    """False for a mean of the three layers that was recognised in data of the surface alone."""
    if READABLE[name].layer != "deep" or name in keys:
        return True
    untried = set(keys)
    for opened in open_all(spec.file):
        for key in untried.intersection(candidates(opened.dataset, name)):
            untried.remove(key)
            with suppress(LayerError):
                if Part(opened, key, name, spec).levels is not None:
                    return True
        if not untried:
            break
    return False


def recognised_tables(table: dict[str, Any], named: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """A recipe's table for each variable that `table`'s files can give, but those `named`."""
    spec = field_spec("files", table)
    found = recognised_keys(spec.file)
    if not found:
        raise _nothing_to_take(spec)
    tables = {}
    if "micronekton" not in named and set(_MICRONEKTON) <= found.keys():
        tables["micronekton"] = {"derive": "seapodym"}
    derived = {name for name, other in (tables | dict(named)).items() if "derive" in other}
    wanted = [*VARIABLES, *_MICRONEKTON * ("micronekton" in derived)]
    wanted += ["u_wind", "v_wind"] * bool(derived & {"u_ice", "v_ice"})
    for name in (found.keys() & wanted) - named.keys() - tables.keys():
        if deep_enough(name, spec, found[name]):
            tables[name] = table
    if not tables and not named:
        raise _nothing_to_take(spec)
    return dict(sorted(tables.items()))


def _nothing_to_take(spec: FieldSpec) -> InputError:
    opened = next(open_all(spec.file))
    held = listed(maps_in(opened.dataset))
    for key in maps_in(opened.dataset):
        usual = [name for name, row in READABLE.items() if str(key).lower() in (name, *row.aliases)]
        if usual and (called := objection(opened.dataset, key, usual[0])):
            held += f"; it calls {key} {called}"
    remedy = "Name each one, as in --field temperature=FILE:VARIABLE"
    if candidates(opened.dataset, "u_wind"):
        remedy = "To make ice drift from its wind, add --derive ice_drift"
    return InputError(
        f"No forcing variable was recognised in {opened.label}, which has {held}. {remedy}."
    )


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
