"""Which added processes earn a place? Each variant is judged on sectors inside the training data.

    python experiments/variants.py --krillbase F --acoustic F --strata F --lengths F

For each of five outer sectors, each of the other four is held out in turn as well, so ten fits of
a variant serve them all. The rule: take the variant with the least held-out loss of nets and
lengths, after a charge of 1 for each process. No outer sector's surveys enter its own choice, so
predicting each by that choice tests the choosing too.
"""

import copy
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from _results import run

import krillpodym_jax as kp

# Each starts from the fit to the same surveys of the variant without its last process.
VARIANTS = (
    (),
    ("shelter",),
    ("depth",),
    ("food",),
    ("crowding",),
    ("shelter", "depth"),
    ("shelter", "food"),
    ("retention",),
)
CHARGE = 1.0
STAYING, SHELF = 0.5, 1000.0  # the share of the surface flow that krill resist, in shallower m


def retaining(forcing):
    """Retention is transport's and not a process, so it is tried as a slower flow on the shelf."""
    slowed, moving = copy.copy(forcing), 1 - STAYING / (1 + (forcing.depth / SHELF) ** 4)

    def faces(step, u, v):
        return forcing.faces(step, u, v) * (1 if u == "u_deep" else moving.astype(np.float32))

    slowed.faces = faces
    return slowed


def held_out_loss(surveys, trained, seen, sector):
    """Minus the log-likelihood of one sector's nets and lengths, tempered as in the fit."""
    places = {"nets": surveys.blocks.longitude, "lengths": surveys.lengths.longitude}
    losses = {}
    for name, longitude in places.items():
        term = trained.given[name]
        modelled = term.units @ seen[term.reads]
        each = term.by_block(modelled, term.assess(modelled).parameters)
        losses[name] = -each[sector.holds(longitude)].sum() / term.tempering
    return losses


def fitting_of(variant, forcing, data):
    start = kp.Parameters(processes=[each for each in variant if each != "retention"])
    choices = kp.calibration.choose(start, sizes_seen=True)
    ocean = retaining(forcing) if "retention" in variant else forcing
    predict = kp.calibration.predictor(
        ocean, choices.parameters, choices.free, data, equilibrium=True
    )
    surveys = kp.calibration.joint_loss(data, choices, kp.calibration.LOG)
    problem = kp.calibration.SurveyProblem(predict, choices.parameters, choices.free, surveys)
    return kp.calibration.Fitting(problem, {"steps": 30, "tolerance": 0.5})


def inner_folds(variant, fitting, data, sectors, fits):
    """A row for each outer and inner sector. `fits` gathers the values that were found."""
    problem = fitting.problem
    for pair in itertools.combinations(sectors, 2):
        trained = kp.calibration.without(problem.surveys, data, *pair)
        start = problem.prior_start().replace(fits.get((variant[:-1], pair), {}))
        fit = fitting.descend(problem.against(trained), start)
        fits[variant, pair] = {n: getattr(fit.parameters, n) for n in problem.space.names}
        seen = problem.predict(fit.parameters)
        for outer, inner in (pair, pair[::-1]):
            about = {"outer": str(outer), "inner": str(inner), "steps": fit.steps}
            yield about | held_out_loss(problem.surveys, trained, seen, inner)


def nested_score(chosen, data, sectors):
    """The KRILLBASE score when each outer sector is predicted by its own choice of variant."""
    pooled = np.zeros(data.grid.n_cells)
    for sector in sectors:
        fitting = chosen[str(sector)]
        trained = kp.calibration.without(fitting.problem.surveys, data, sector)
        seen, nets = fitting.afresh(trained, sector), trained.nets
        level = nets.catchability(nets.assess(nets.units @ seen["density"]).parameters)
        pooled += level * seen["biomass"] * sector.holds(data.grid.cell_longitude)
    return data.scored.score(pooled)


def main(folder, krillbase, acoustic, strata, lengths, resolution):
    forcing, say = kp.load_forcing(resolution=resolution), kp.calibration.speaker(True)
    given = (
        kp.read_hauls(krillbase),
        kp.read_acoustic(acoustic, strata),
        kp.read_length_hauls(lengths),
    )
    data = kp.calibration.Data.place(forcing.grid, *given, 1, 50.0)
    sectors, fittings, fits, rows = kp.calibration.split_sectors(data.blocks, 5), {}, {}, []
    for variant in VARIANTS:
        name = " + ".join(variant) or "the paper's equations"
        fittings[name] = fitting_of(variant, forcing, data)
        for row in inner_folds(variant, fittings[name], data, sectors, fits):
            rows.append({"variant": name, "processes": len(variant)} | row)
            pd.DataFrame(rows).to_csv(folder / "folds.csv", index=False)
        say(name)

    by = pd.DataFrame(rows).groupby(["variant", "outer"], sort=False)
    parts = by[["nets", "lengths"]].sum()
    loss = (parts.sum(axis=1) + CHARGE * by.processes.first()).unstack(sort=False)
    table = (loss - loss.iloc[0]).assign(mean=lambda each: each.mean(axis=1))
    table = table.join((parts - parts.loc[loss.index[0]]).groupby("variant").mean())
    table.to_csv(folder / "variants.csv")
    chosen = table.iloc[:, :-2].idxmin()
    print(table.round(1).to_string(), "\nChosen:", chosen.to_string(), sep="\n", flush=True)
    print(f"Nested score: {nested_score(chosen.map(fittings), data, sectors):.2f}")


if __name__ == "__main__":
    files = {
        name: {"type": Path, "required": True}
        for name in ("krillbase", "acoustic", "strata", "lengths")
    }
    run(main, **files, resolution={"type": float, "default": 2.5})
