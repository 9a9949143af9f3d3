"""`krillpodym sources`."""

from pathlib import Path

import krillpodym_jax as kp
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.options import REQUIRED, Typed, command, say
from krillpodym_jax.results.writing import claim_folder
from krillpodym_jax.run.options import ANOMALIES, FISHING, FORCING, SETTINGS, Option, table

_TRACING = table(
    Option("polygons", Path, "FILE", "A file of polygons. Default: CCAMLR's areas."),
    SETTINGS["years"]._replace(kind=int),
    Option("later_years", int, "N", "Years to follow a catch. Default: {}.", 5),
    Option("months", list[int], "1-12", "A month of that catch. Repeatable. Default: all.",
           flag="--month"),
    FISHING["selection_length"],
    FISHING["selection_range"],
)  # fmt: skip


@command(
    Option("region", list[str], "AREA",
           "A subarea, a polygon's name or a polygon file. Repeatable.", REQUIRED),
    *_TRACING.values(),
    *shared.COARSE_FORCING.values(),
    FORCING["spin_up_years"],
    *ANOMALIES.values(),
    shared.PARAMETERS._replace(default="paper"),
    shared.SET,
    shared.out_folder("krill-sources"),
    shared.OVERWRITE,
    shared.QUIET,
)  # fmt: skip
def sources(typed: Typed) -> None:
    """Map where a region's krill were spawned, and what a catch anywhere costs it."""
    from krillpodym_jax.connectivity.report import FILE_NAMES, sources_summary
    from krillpodym_jax.connectivity.sources import RESOLUTION

    chosen = kp.load_parameters(typed.parameters).replace(typed.assigned())
    options = typed.given(_TRACING)
    options |= {} if typed.quiet else {"progress": say}
    kp.use_compile_cache()
    with claim_folder(typed.out, FILE_NAMES, typed.overwrite):
        result = kp.sources(typed.region, typed.forcing(RESOLUTION), chosen, **options)
        page = kp.write_sources(result, typed.out, overwrite=typed.overwrite)
    print(f"{sources_summary(result)}\nWrote {page}")
