"""Is next season's mean length forecast better than by the past mean, or by last season's value?

Each season is forecast by a fit of its own, whose year classes, prior, selections and errors have
seen only the length frequencies of the seasons before it.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from _results import run

import krillpodym_jax as kp


def main(folder, frequencies, first, last, count, resolution, steps):
    forcing, parts = kp.load_forcing(resolution=resolution), []
    for season in range(last - count + 1, last + 1):
        fit = kp.assimilate(
            forcing=forcing,
            length_frequencies=frequencies,
            seasons=(first, season),
            last_survey=season - 1,
            steps=steps,
            draws=0,
        )
        past = fit.series[fit.series.season < season].dropna().groupby("series")["observed"]
        rows = fit.forecast[fit.forecast.season == season].set_index("series")
        # A series that is new has no past to compare with.
        parts.append(rows.assign(past_mean=past.mean(), last_season=past.last()).dropna())
        print(parts[-1].drop(columns=["survey", "unit"]).round(1).to_string(), flush=True)
    table = pd.concat(parts).reset_index()
    kp.write_csv(table, folder / "forecasts.csv")
    groups = {"all": table, **dict(list(table.groupby("series")))}
    skill = pd.DataFrame({name: scores(rows) for name, rows in groups.items()}).T
    kp.write_csv(skill.rename_axis("series"), folder / "skill.csv")
    print(skill.round(2).to_string())


def scores(rows):
    def error(name):
        return np.sqrt(np.mean((rows[name] - rows.observed) ** 2))

    return {
        "forecasts": len(rows),
        "rmse_mm": error("modelled"),
        "over_past_mean": error("modelled") / error("past_mean"),
        "over_last_season": error("modelled") / error("last_season"),
        "within_interval": rows.observed.between(rows.low, rows.high).mean(),
    }


if __name__ == "__main__":
    run(
        main,
        frequencies={"type": Path, "required": True, "help": "A table of length frequencies."},
        first={"type": int, "default": 1985, "help": "The first season fitted."},
        last={"type": int, "default": 2020, "help": "The last season forecast."},
        count={"type": int, "default": 10, "help": "Seasons to forecast."},
        resolution={"type": float, "default": 2.0},
        steps={"type": int, "default": 60, "help": "The optimiser's most steps."},
    )
