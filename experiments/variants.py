"""Which additions to the paper's model earn a place? Each is judged inside the training data.

    python experiments/variants.py --krillbase F --acoustic F --strata F --lengths F [--only NAME]

For each of five outer sectors, each of the other four is held out in turn as well, so ten fits of
a variant serve them all. Its inner score is the KRILLBASE score of those four, ranked together.
No outer sector's surveys enter its own choice of variant, so predicting each by that choice tests
the choosing too.
"""

import itertools
from pathlib import Path

import pandas as pd
from _results import run

import krillpodym_jax as kp

ICE, RETENTION = {"ice_weight": 0.6}, {"retention": 0.9}
BOTH = ICE | RETENTION
VARIANTS = {
    "paper": {},
    "ice": ICE,
    "retention": RETENTION,
    "both": BOTH,
    **{name: BOTH | {"processes": [name]} for name in ("crowding", "depth", "food", "shelter")},
}


def fitting_of(variant, forcing, data):
    choices = kp.calibration.choose(kp.Parameters().replace(variant), sizes_seen=True)
    predict = kp.calibration.predictor(
        forcing, choices.parameters, choices.free, data, equilibrium=True
    )
    surveys = kp.calibration.joint_loss(data, choices, kp.calibration.LOG)
    problem = kp.calibration.SurveyProblem(predict, choices.parameters, choices.free, surveys)
    return kp.calibration.Fitting(problem, {"steps": 30, "tolerance": 1.0})


def predicted(fitting, data, *held_out):
    """The biomass by cell of a fresh fit to the other sectors, at the level of their nets."""
    trained = kp.calibration.without(fitting.problem.surveys, data, *held_out)
    seen, nets = fitting.afresh(trained, held_out[0]), trained.nets
    return seen["biomass"] * nets.catchability(nets.assess(nets.units @ seen["density"]).parameters)


def pooled_score(data, maps):
    """Of the sectors that have a map, each by its own."""
    biomass = sum(x * sector.holds(data.grid.cell_longitude) for sector, x in maps.items())
    among = sum(sector.holds(data.scored.longitude) for sector in maps) > 0
    return data.scored.score(biomass, among)


def inner_scores(fitting, data, sectors):
    maps = {outer: {} for outer in sectors}
    for one, other in itertools.combinations(sectors, 2):
        maps[one][other] = maps[other][one] = predicted(fitting, data, one, other)
    return {str(outer): pooled_score(data, maps[outer]) for outer in sectors}


def main(folder, krillbase, acoustic, strata, lengths, resolution, only):
    forcing = kp.load_forcing(resolution=resolution)
    given = (
        kp.read_hauls(krillbase),
        kp.read_acoustic(acoustic, strata),
        kp.read_length_hauls(lengths),
    )
    data = kp.calibration.Data.place(forcing.grid, *given, 1, 50.0)
    sectors, fittings, rows = kp.calibration.split_sectors(data.blocks, 5), {}, {}
    for name in only or VARIANTS:
        fittings[name] = fitting_of(VARIANTS[name], forcing, data)
        rows[name] = inner_scores(fittings[name], data, sectors)
        table = pd.DataFrame(rows).T
        table.assign(mean=table.mean(axis=1)).to_csv(folder / "variants.csv")
        print(f"{name}: {table.loc[name].mean():.3f}", flush=True)

    chosen = table.idxmax()
    print(table.round(2).to_string(), "\nChosen:", chosen.to_string(), sep="\n", flush=True)
    maps = {each: predicted(fittings[chosen[str(each)]], data, each) for each in sectors}
    print(f"Each sector by its own choice: {pooled_score(data, maps):.2f}")


if __name__ == "__main__":
    files = {
        name: {"type": Path, "required": True}
        for name in ("krillbase", "acoustic", "strata", "lengths")
    }
    only = {"action": "append", "choices": list(VARIANTS), "help": "Repeatable."}
    run(main, **files, resolution={"type": float, "default": 2.0}, only=only)
