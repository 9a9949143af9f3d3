"""`krillpodym sources`."""

from pathlib import Path

import krillpodym_jax as kp
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.options import REQUIRED, Typed, command, say
from krillpodym_jax.engine.backends.library import build_meanwhile
from krillpodym_jax.results.writing import claim_folder
from krillpodym_jax.run.options import (
    ANOMALIES,
    FISHING,
    SCENARIOS,
    SETTINGS,
    SPIN_UP,
    Option,
    table,
)

_TRACING = table(
    Option("polygons", Path, "FILE", "Trace between these polygons. Default: CCAMLR's subareas.",
           flag="--regions", former_flag="--polygons"),
    SETTINGS["years"]._replace(kind=int),
)  # fmt: skip
_CATCH = table(
    Option("later_years", int, "N", "Years to follow a catch after its own.", 5),
    Option("months", list[int], "1-12", "A month of that catch. Default: all.", flag="--month"),
    FISHING["selection_length"],
    FISHING["selection_range"],
)


@command(
    {
        "What to trace": [
            Option("region", list[str], "AREA",
                   "A subarea, a polygon's name or a file of polygons.", REQUIRED),
            *_TRACING.values(),
            shared.PARAMETERS._replace(default="paper"),
            shared.SET,
        ],
        "The cost of a catch": _CATCH.values(),
        "The ocean": (shared.COARSE_OCEAN | SPIN_UP).values(),
        "A changing climate": (ANOMALIES | SCENARIOS).values(),
        "Output": [shared.out_folder("krill-sources"), shared.OVERWRITE, shared.QUIET],
    },
    example="sources --region 48.3 --parameters surveys",
)  # fmt: skip
def sources(typed: Typed) -> None:
    """Map where a region's krill were spawned, and what a catch anywhere costs it."""
    build_meanwhile()
    from krillpodym_jax.connectivity.report import FILE_NAMES, sources_summary
    from krillpodym_jax.connectivity.sources import RESOLUTION

    chosen = kp.load_parameters(typed.parameters).replace(typed.assigned())
    options = typed.given(_TRACING | _CATCH)
    options |= {} if typed.quiet else {"progress": say}
    kp.use_compile_cache()
    with claim_folder(typed.out, FILE_NAMES, typed.overwrite):
        result = kp.sources(typed.region, typed.forcing(RESOLUTION), chosen, **options)
        page = kp.write_sources(result, typed.out, overwrite=typed.overwrite)
    print(f"Wrote {page}\n\n{sources_summary(result)}")
