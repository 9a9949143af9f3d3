"""`krillpodym lengths`."""

import sys
from pathlib import Path
from typing import Annotated

from krillpodym_jax._errors import InputError
from krillpodym_jax.cli.compare import DateOrder, Sheet
from krillpodym_jax.cli.cycles import Assignments, Overwrite, ParameterFile, option, typed_values
from krillpodym_jax.results.writing import refuse_overwrite, whole_files

_PICTURES = (".png", ".pdf", ".svg")
_OF_A_PREDATOR = ("selection_slope", "selection_length")
_OF_A_RUN = {"length_sd", *_OF_A_PREDATOR}


def lengths(
    mortality: Annotated[float | None, option("--mortality", "M", "A year. Default: 1.25.")] = None,
    month: Annotated[int | None, option("--month", "1-12", "Its first day. Default: 1.")] = None,
    missing: Annotated[
        list[str] | None, option("--missing", "CLASS", "A failed year class: 3. Repeatable.")
    ] = None,
    net: Annotated[
        bool, option("--net", None, "Take every length alike, not as a predator selects them.")
    ] = False,
    parameters: ParameterFile = None,
    assignments: Assignments = None,
    fit: Annotated[
        Path | None, option("--fit", "FILE", "Fit mortality and selection to this table.")
    ] = None,
    free: Annotated[
        list[str] | None, option("--free", "NAME", "Fit these parameters instead. Repeatable.")
    ] = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    save: Annotated[
        Path | None, option("--save", "FILE", "Write the fitted parameters, for --parameters.")
    ] = None,
    run: Annotated[
        Path | None, option("--run", "DIR", "Sample the end of a `run` or of `cycles`.")
    ] = None,
    at: Annotated[
        tuple[float, float] | None, option("--at", "LAT LON", "Sample the run at this place.")
    ] = None,
    region: Annotated[
        list[str] | None,
        option("--region", "NAME", "Or in a CCAMLR subarea or GeoJSON file. Repeatable."),
    ] = None,
    year: Annotated[int | None, option("--year", "N", "Sample the run in this year.")] = None,
    out: Annotated[Path | None, option("--out", "FILE", "Write the CSV here.")] = None,
    plot: Annotated[Path | None, option("--plot", "FILE", "Draw it: .png, .pdf or .svg.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Length frequencies in a predator's diet or a net, after Murphy & Reid, as CSV."""
    _needs("--fit", fit, free=free, save=save, sheet=sheet, date_order=date_order)
    _needs("--run", run, at=at, region=region, year=year)
    if net and (idle := [name for name in free or () if name in _OF_A_PREDATOR]):
        raise InputError(f"--free {idle[0]} has no effect with --net. Leave out one of them.")
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {plot} must end in one of {', '.join(_PICTURES)}.")
    outputs = [path for path in (out, plot, save) if path]
    if len({path.resolve() for path in (*outputs, fit) if path}) < len(outputs) + bool(fit):
        raise InputError("--fit, --out, --plot and --save must name different files.")
    refuse_overwrite(*outputs, overwrite=overwrite)

    import pandas as pd

    from krillpodym_jax.display.tidy import csv_text, write_csv
    from krillpodym_jax.lengths.samples import length_frequency, sample_lengths
    from krillpodym_jax.lengths.year_classes import LengthParameters
    from krillpodym_jax.model.compile_cache import use_compile_cache
    from krillpodym_jax.model.parameter_files import (
        parse_assignments,
        refuse_idle_values,
        save_parameters,
    )

    given = {} if mortality is None else {"mortality": mortality}
    p = LengthParameters().replace(typed_values(parameters, assignments) | given)
    assigned = parse_assignments(assignments or [])
    if mortality is not None and assigned.get("mortality", mortality) != mortality:
        raise InputError("--mortality and --set mortality differ. Give one of them.")
    if net:
        refuse_idle_values(assigned, LengthParameters, _OF_A_PREDATOR, "with --net. Drop --net")
    if not (p.colony_share or run or "colony_share" in (free or ())):
        cause = "while colony_share is 0. Set that too"
        refuse_idle_values(assigned, LengthParameters, ["colony_mortality"], cause)
    use_compile_cache()
    if run:
        if fit or missing or {*given, *assigned} - _OF_A_RUN:
            raise InputError(
                "A run has its own growth, mortality and year classes. With --run, leave out "
                f"--fit and --missing, and set only {', '.join(sorted(_OF_A_RUN))}."
            )
        usual = LengthParameters().to_dict()
        if unused := [n for n, x in p.to_dict().items() if x != usual[n] and n not in _OF_A_RUN]:
            print(f"The run replaces these of {parameters}: {', '.join(unused)}.", file=sys.stderr)
        table = sample_lengths(
            run, p, at=at, region=region or None, year=year, month=month, selection=not net
        )
    elif fit:
        from krillpodym_jax.lengths.fitting import fit_lengths
        from krillpodym_jax.lengths.measured import read_lengths

        sample = read_lengths(fit, month=month, date_order=date_order, sheet=sheet)
        result = fit_lengths(sample, p, missing=missing or (), selection=not net, free=free)
        print(result.summary(), file=sys.stderr)
        table = result.frequencies
    else:
        month = 1 if month is None else month
        table = length_frequency(p, month=month, missing=missing or (), selection=not net)

    if not out:
        print(csv_text(pd.DataFrame(table)), end="")
    if not outputs:
        return
    with whole_files(*outputs, overwrite=overwrite) as scratches:
        scratch = dict(zip(outputs, scratches, strict=True))
        if out:
            write_csv(pd.DataFrame(table), scratch[out])
        if fit and save:
            save_parameters(result.parameters, scratch[save], about={"fitted_to": fit.name})
        if plot:
            from krillpodym_jax.lengths.plots import plot_lengths

            plot_lengths(table).savefig(scratch[plot], format=plot.suffix[1:].lower())


def _needs(name: str, value: object, **dependants: object) -> None:
    for dependant, given in dependants.items():
        if value is None and given not in (None, []):
            raise InputError(f"--{dependant.replace('_', '-')} goes with {name}. Give that too.")
