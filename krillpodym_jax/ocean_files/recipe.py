"""Recipes: TOML files that say where each variable of a forcing comes from."""

import glob
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from krillpodym_jax._errors import InputError, blaming, unknown_name
from krillpodym_jax._files import PathLike, read_toml
from krillpodym_jax.forcing.variables import variable
from krillpodym_jax.ocean_files.decoding.spec import field_table

_SETTINGS = ("resolution", "region", "start", "end")
_SHARED = ("credit", "terms")  # given once, for every field that is read from a file
_KEYS = (*_SETTINGS, *_SHARED, "eddy_diffusivity", "files", "fields", "downloads")


@dataclass(frozen=True)
class Recipe:
    """A recipe's tables, with its paths made to lead to the data."""

    settings: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, dict[str, Any]] = field(default_factory=dict)
    files: Any = None
    downloads: dict[str, Any] = field(default_factory=dict)


def find_recipe(recipe: PathLike) -> tuple[Path, Path]:
    """A recipe's file, and the folder in which it looks for data unless told otherwise."""
    if (path := Path(recipe).expanduser()).is_file():
        return path, path.parent
    in_wheel = Path(__file__).with_name("recipes")
    folder = in_wheel if in_wheel.is_dir() else Path(__file__).parents[2] / "forcings"
    installed = {each.stem: each for each in sorted(folder.glob("*.toml"))}
    name = str(recipe).removeprefix("forcings/").removesuffix(".toml")
    if name in installed:
        return installed[name], Path()
    raise InputError(
        f"There is no recipe {recipe}. Give the path of a TOML file, or one of: "
        f"{', '.join(installed)}."
    )


def read_recipe(recipe: PathLike, data: PathLike | None = None) -> Recipe:
    """A checked recipe whose relative paths start at `data`, or else beside the recipe."""
    path, folder = find_recipe(recipe)
    if path.suffix in (".nc", ".nc4", ".dym"):
        raise InputError(
            f"{path} is data and not a recipe. Pass it as --from {path} (files in Python)."
        )
    folder = folder if data is None else Path(data).expanduser()
    content = read_toml(path)
    with blaming(path):
        if not content:
            raise InputError("the recipe is empty. Start from `krillpodym forcing recipe paper`.")
        for key in content.keys() - set(_KEYS):
            raise unknown_name("key", key, _KEYS)
        for key in ("fields", "downloads"):
            if not isinstance(content.get(key, {}), dict):
                raise InputError(f"`{key}` must be tables, each headed like [{key}.NAME].")
        fields, named = {}, content.get("fields", {})
        if "eddy_diffusivity" in content:
            if "eddy_diffusivity" in named:
                raise InputError("`eddy_diffusivity` is given twice. Keep one.")
            named = named | {"eddy_diffusivity": content["eddy_diffusivity"]}
        for name, given in named.items():
            variable(name)
            table = field_table(name, given)
            if "file" in table:
                shared = {key: content[key] for key in _SHARED if key in content}
                table = field_table(name, shared | table | {"file": _below(folder, table["file"])})
            fields[name] = table
        files = content.get("files")
        if files is not None:
            files = _below(folder, field_table("files", {"file": files})["file"])
    settings = {key: content[key] for key in _SETTINGS if key in content}
    return Recipe(settings, fields, files, content.get("downloads", {}))


def _below(folder: Path, file: str | list[str]) -> list[str]:
    found = []
    for each in [file] if isinstance(file, str) else file:
        path = Path(each.replace("\\", os.sep)).expanduser()  # a recipe written on Windows
        # Only the recipe's own part is a pattern, whatever the folder is called.
        start = folder if (folder / path).exists() else Path(glob.escape(str(folder)))
        found.append(str(start / path))
    return found
