"""Time and peak memory of `krillpodym sources --region 48.3`, compiling all that it needs.

python benchmarks/sources.py [--resolution 1]
"""

import argparse
import resource
import sys
import tempfile
import time


def main() -> None:
    parser = argparse.ArgumentParser(description="Benchmark of tracing sources and sinks.")
    parser.add_argument("--resolution", type=float, default=1.0)
    resolution = parser.parse_args().resolution
    began = time.perf_counter()

    def tell(text: str) -> None:
        print(
            f"{time.perf_counter() - began:9.1f}  {time.process_time():13.1f}  {text}", flush=True
        )

    import krillpodym_jax as kp

    print("clock (s)  processor (s)  then")
    result = kp.sources("48.3", kp.load_forcing(resolution=resolution), progress=tell)
    tell("Writing")
    with tempfile.TemporaryDirectory() as folder:
        kp.write_sources(result, folder)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    tell(f"Done; peak memory {peak * (1 if sys.platform == 'darwin' else 1024) / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
