"""What the scripts in experiments/ share: their options, their runs and their folder."""

import argparse
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.display.tidy import write_csv
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.compile_cache import use_compile_cache
from krillpodym_jax.model.parameter_files import load_parameters
from krillpodym_jax.ocean_files.load import load_forcing
from krillpodym_jax.results.page import Picture, Section, Table, write_page
from krillpodym_jax.results.writing import claim_folder, whole_file
from krillpodym_jax.simulation.simulate import simulate
from krillpodym_jax.surveys.hauls import Hauls
from krillpodym_jax.surveys.krillbase import read_hauls

_DATA = {
    "catch": {"required": True, "help": "CCAMLR's Catch.csv"},
    "krillbase": {"help": "KRILLBASE, to score each run against"},
}


@dataclass(frozen=True)
class Study:
    """A script's options, its parameters and its hauls, as `study` gives them."""

    title: str
    options: argparse.Namespace
    parameters: Parameters
    hauls: Hauls | None

    def forcing(self, **scenario: Any) -> Forcing:
        """The bundled climatology at the chosen resolution, with `load_forcing`'s keywords."""
        return load_forcing(resolution=self.options.resolution, **scenario)

    @cached_property
    def _climatology(self) -> Forcing:
        """The runs that change only parameters share it, and so its flows."""
        return self.forcing()

    def run(
        self,
        name: str,
        changes: Mapping[str, float] | None = None,
        forcing: Forcing | None = None,
        **settings: Any,
    ) -> xr.Dataset:
        """One run, with some parameters changed."""
        print(f"Running: {name}", file=sys.stderr, flush=True)
        settings = {"years": self.options.years} | settings
        return simulate(forcing or self._climatology, self.parameters.replace(changes), **settings)

    def finish(self, parts: Mapping[str, Iterable[Any]]) -> None:
        """Write a page of sections, with each figure as PNG and each table as CSV beside it.

        A section holds text, sections' own blocks, and (name, figure or DataFrame, caption).
        """
        sections = [Section(title, list(map(self._block, x))) for title, x in parts.items()]
        chosen = self.options
        summary = (
            f"The bundled climatology at {chosen.resolution:g}°, spun up for {chosen.years} years, "
            f"with the parameters {chosen.parameters!r}."
        )
        page = chosen.out / "report.html"
        print("Wrote", write_page(page, self.title, sections, summary=summary, overwrite=True))

    def _block(self, block: Any) -> str | Table | Picture:
        if not isinstance(block, tuple):
            return block
        name, content, caption = block
        if not isinstance(content, pd.DataFrame):
            with whole_file(self.options.out / f"{name}.png") as scratch:
                content.savefig(scratch, format="png")
            return Picture(content, caption)
        write_csv(
            content.rename_axis(content.index.name or "row"), self.options.out / f"{name}.csv"
        )
        table = Table.of(content, caption)
        print(table, end="\n\n")
        return table


@contextmanager
def study(name: str, title: str, *data: str, parameters: str = "paper") -> Iterator[Study]:
    """Read a script's command line. A user's mistake ends it as it would end `krillpodym`.

    `data` names the third-party files that it takes: "catch", "krillbase" or both.
    """
    parser = argparse.ArgumentParser(description=title)
    for option in data:
        parser.add_argument(f"--{option}", type=Path, metavar="FILE", **_DATA[option])  # type: ignore[arg-type]
    for option, default, meaning in (
        ("resolution", 1.0, "in degrees"),
        ("years", 12, "of spin-up"),
        ("parameters", parameters, "a file or a named set"),
        ("out", Path("results", name), "the folder to write"),
    ):
        text = f"{meaning} (default: {default})"
        parser.add_argument(f"--{option}", type=type(default), default=default, help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    options = parser.parse_args()
    try:
        there = [path.name for path in options.out.glob("[!.]*") if path.is_file()]
        hauls = read_hauls(options.krillbase) if vars(options).get("krillbase") else None
        use_compile_cache()
        with claim_folder(options.out, there, options.overwrite):
            yield Study(title, options, load_parameters(options.parameters), hauls)
    except (InputError, RunError, OSError) as error:
        parser.exit(1 if isinstance(error, RunError) else 2, f"{parser.prog}: {error}\n")
