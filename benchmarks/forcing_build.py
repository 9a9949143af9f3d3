"""Time and peak memory of `krillpodym forcing build` on daily 1/12° circumpolar input.

    python benchmarks/forcing_build.py [--weeks 5 50] [--levels 1] [--scratch DIR]

It makes up temperature, currents and ice, packed as GLORYS is, in one file a day, and builds the
0.25° forcing for each period in a process of its own. The input takes 17 MB a day, and 12 MB more
for each further level; it is deleted afterwards.
"""

import argparse
import datetime
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np

from krillpodym_jax.forcing.bundled import bundled_mask

FIRST_DAY = datetime.date(2010, 1, 1)


def write_days(folder: Path, days: int, levels: int) -> None:
    latitude, longitude, sea = bundled_mask()
    waves = np.sin(np.radians(40 * latitude))[:, None] * np.cos(np.radians(30 * longitude))
    ice = np.clip((-60 - latitude[:, None]) / 10 + 0.1 * waves, 0, 1)
    first = folder / "day_0000.nc"
    with netCDF4.Dataset(first, "w") as file:
        for name, values, units in (
            ("time", [0], f"days since {FIRST_DAY}"),
            ("depth", np.geomspace(0.5, 1000, levels), "m"),
            ("latitude", latitude, "degrees_north"),
            ("longitude", longitude, "degrees_east"),
        ):
            file.createDimension(name, len(values))
            file.createVariable(name, "f4", name).units = units
            file[name][:] = values
        for name, values, units, present in (
            ("thetao", 0.3 * (latitude[:, None] + 78) + waves, "degrees_C", sea),
            ("uo", 0.1 + 0.2 * waves, "m s-1", sea),
            ("vo", 0.2 * np.roll(waves, 36, axis=1), "m s-1", sea),
            ("siconc", ice, "1", sea & (ice > 0)),
        ):
            dims = [dim for dim in file.dimensions if dim != "depth" or name != "siconc"]
            variable = file.createVariable(name, "i2", dims, fill_value=-32767)
            variable.setncatts({"units": units, "scale_factor": 1e-3})
            for index in np.ndindex(variable.shape[:-2]):
                variable[index] = np.ma.masked_array(values, ~present)
    for day in range(1, days):
        with netCDF4.Dataset(shutil.copy(first, folder / f"day_{day:04}.nc"), "a") as file:
            file["time"][0] = day


def build(folder: Path, days: int) -> tuple[float, float, float]:
    """Seconds on the clock and on the processor, and the peak resident memory in GB."""
    command = [sys.executable, "-m", "krillpodym_jax", "forcing", "build", "--overwrite"]
    command += ["--out", str(folder / "forcing.nc")]
    for day in range(days):
        command += ["--from", str(folder / f"day_{day:04}.nc")]
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("The build failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description="Benchmark of building a forcing file.")
    parser.add_argument("--weeks", type=int, nargs="+", default=[5, 50])
    parser.add_argument("--levels", type=int, default=1)
    parser.add_argument("--scratch", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        write_days(Path(scratch), 7 * max(options.weeks), options.levels)
        print("days  clock (s)  processor (s)  peak memory (GB)")
        for weeks in options.weeks:
            clock, processor, peak = build(Path(scratch), 7 * weeks)
            print(f"{7 * weeks:4}  {clock:9.1f}  {processor:13.1f}  {peak:16.2f}", flush=True)


if __name__ == "__main__":
    main()
