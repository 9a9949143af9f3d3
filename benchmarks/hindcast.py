"""The time and memory of 1980 to 2019 at 1°, as a whole process with empty caches.

python benchmarks/hindcast.py SST_FILE ICE_FILE
"""

import sys
from pathlib import Path

from measure import python, table

if __name__ == "__main__":
    temperature, ice = (Path(name).resolve() for name in sys.argv[1:])
    command = "-m krillpodym_jax run --parameters surveys --resolution 1 --equilibrium --quiet"
    years = "--baseline 1981-2010 --start 1980-01-01 --years 40"
    files = [f"--anomaly=temperature={temperature}", f"--anomaly=ice_fraction={ice}"]
    job = python([*command.split(), *years.split(), *files])
    table("A hindcast", ["Seconds", "Loops", "GB"], [[job.seconds, job.loops, job.gigabytes]])
