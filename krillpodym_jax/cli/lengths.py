"""`krillpodym lengths`."""

from pathlib import Path

import krillpodym_jax as kp
from krillpodym_jax._errors import InputError
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.compare import OF_A_TABLE
from krillpodym_jax.cli.options import Typed, command, say
from krillpodym_jax.results.writing import refuse_overwrite, whole_files
from krillpodym_jax.run.options import Option, table

_PICTURES = (".png", ".pdf", ".svg")
_OF_A_PREDATOR = ("selection_slope", "selection_length")
_OF_A_RUN = {"length_sd", *_OF_A_PREDATOR}
_WITH_FIT = table(
    Option("free", list[str], "NAME", "Fit these parameters instead."),
    Option("save", Path, "FILE", "Write the fitted parameters, for --parameters."),
    *OF_A_TABLE.values(),
)
_WITH_RUN = table(
    Option("at", tuple[float, float], "LAT LON", "Sample the run at this place."),
    Option("region", list[str], "AREA", "Sample it in a subarea, or in a file's polygons."),
    Option("year", int, "N", "Sample it in this year."),
)


@command(
    {
        "The sample": [
            Option("mortality", float, "M", "The krill's mortality a year. Default: 1.25."),
            Option("month", int, "1-12", "Sample on this month's first day. Default: 1."),
            Option("missing", list[str], "CLASS", "A year class that failed, such as 3."),
            Option("net", bool, "", "Take every length alike, not as a predator selects them."),
            shared.PARAMETER_FILE,
            shared.SET,
        ],
        "A fit to your lengths": [
            Option("fit", Path, "FILE", "Fit mortality and selection to this table."),
            *_WITH_FIT.values(),
        ],
        "The lengths of a run": [
            Option("run", Path, "DIR", "Sample the end of a `run` or of `cycles`."),
            *_WITH_RUN.values(),
        ],
        "Output": [
            Option("out", Path, "FILE", "Write the CSV here. By default it is printed."),
            Option("plot", Path, "FILE", "Draw it: .png, .pdf or .svg."),
            shared.OVERWRITE,
        ],
    },
    example="lengths --fit diet.csv --save fitted.toml --plot fit.png",
)
def lengths(typed: Typed) -> None:
    """Give the krill's lengths in a predator's diet or a net, after Murphy & Reid, as CSV."""
    fit, out, plot, save, free = typed.fit, typed.out, typed.plot, typed.save, typed.free or ()
    for needed, rows in {"fit": _WITH_FIT, "run": _WITH_RUN}.items():
        if getattr(typed, needed) is None and (idle := [*typed.given(rows)]):
            raise InputError(f"{rows[idle[0]].flag} goes with --{needed}. Give that too.")
    if typed.net and (idle := [name for name in free if name in _OF_A_PREDATOR]):
        raise InputError(f"--free {idle[0]} has no effect with --net. Leave out one of them.")
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {plot} must end in one of {', '.join(_PICTURES)}.")
    outputs = [path for path in (out, plot, save) if path]
    if len({path.resolve() for path in (*outputs, fit) if path}) < len(outputs) + bool(fit):
        raise InputError("--fit, --out, --plot and --save must name different files.")
    refuse_overwrite(*outputs, overwrite=typed.overwrite)

    import pandas as pd

    from krillpodym_jax.display.tidy import csv_text
    from krillpodym_jax.lengths.samples import mean_length_text
    from krillpodym_jax.model.parameter_files import refuse_idle_values

    given, assigned = typed.given(["mortality"]), typed.assigned()
    p = kp.LengthParameters().replace(typed.parameter_values() | given)
    if given and assigned.get("mortality", typed.mortality) != typed.mortality:
        raise InputError("--mortality and --set mortality differ. Give one of them.")
    if typed.net:
        refuse_idle_values(assigned, type(p), _OF_A_PREDATOR, "with --net. Drop --net")
    if not (p.colony_share or typed.run or "colony_share" in free):
        cause = "while colony_share is 0. Set that too"
        refuse_idle_values(assigned, type(p), ["colony_mortality"], cause)
    kp.use_compile_cache()
    sampling = typed.given(["missing", *_WITH_RUN])
    sampling["selection"] = not typed.net
    if typed.run:
        if fit or typed.missing or {*given, *assigned} - _OF_A_RUN:
            raise InputError(
                "A run has its own growth, mortality and year classes. With --run, leave out "
                f"--fit and --missing, and set only {', '.join(sorted(_OF_A_RUN))}."
            )
        usual = kp.LengthParameters().to_dict()
        if unused := [n for n, x in p.to_dict().items() if x != usual[n] and n not in _OF_A_RUN]:
            say(f"The run replaces these of {typed.parameters}: {', '.join(unused)}.")
        shares = kp.sample_lengths(typed.run, p, month=typed.month, **sampling)
    elif fit:
        sample = kp.read_lengths(fit, **typed.given(["month", *OF_A_TABLE]))
        result = kp.fit_lengths(sample, p, free=typed.free, **sampling)
        say(result.summary())
        shares = result.frequencies
    else:
        shares = kp.length_frequency(p, month=1 if typed.month is None else typed.month, **sampling)

    if outputs:
        with whole_files(*outputs, overwrite=typed.overwrite) as scratches:
            scratch = dict(zip(outputs, scratches, strict=True))
            if out:
                kp.write_csv(pd.DataFrame(shares), scratch[out])
            if fit and save:
                kp.save_parameters(result.parameters, scratch[save], about={"fitted_to": fit.name})
            if plot:
                kp.plot_lengths(shares).savefig(scratch[plot], format=plot.suffix[1:].lower())
    answer = result.headline() if fit else mean_length_text(shares, typed.net, bool(typed.run))
    if out:
        print(answer)
    else:  # standard output is the table, and nothing else
        print(csv_text(pd.DataFrame(shares)), end="", flush=True)
        say(answer)
