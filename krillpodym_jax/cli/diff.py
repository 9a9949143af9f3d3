"""`krillpodym diff`."""

from pathlib import Path

import krillpodym_jax as kp
from krillpodym_jax.cli.options import ARGUMENT, OVERWRITE, REQUIRED, Typed, command, out_folder
from krillpodym_jax.run.options import Option


@command(
    {
        "What to compare": [
            Option("baseline", Path, "", "The folder of a run.", REQUIRED, ARGUMENT),
            Option("scenarios", list[Path], "", "The folders of runs to set against it.",
                   REQUIRED, ARGUMENT),
            Option("regions", str, "FILE", "Report by these polygons. Default: the runs' own."),
        ],
        "Output": [out_folder("krill-diff"), OVERWRITE],
    },
    example="diff today warmer fished",
)  # fmt: skip
def diff(typed: Typed) -> None:
    """Map and tabulate what scenarios change, against a baseline run."""
    from krillpodym_jax.scenarios.result import FILE_NAMES

    options = typed.given(["regions", "out", "overwrite"])
    result = kp.diff(typed.baseline, *typed.scenarios, **options)
    print(f"Wrote {typed.out / FILE_NAMES[-1]}, with its tables and maps beside it.\n\n{result}")
