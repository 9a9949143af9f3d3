"""What the experiments on cycles and lengths share: their options and their folder."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

import krillpodym_jax as kp


def run(main: Callable[..., None], **options: dict) -> None:
    """Call `main(folder, **values)`. Each of `options` has the keywords of one argument."""
    script = sys.modules[main.__module__]
    parser = argparse.ArgumentParser(description=script.__doc__)
    parser.add_argument("--out", type=Path, default=Path("results", Path(script.__file__).stem))
    parser.add_argument("--overwrite", action="store_true", help="Replace earlier results.")
    for name, keywords in options.items():
        parser.add_argument(f"--{name.replace('_', '-')}", **keywords)
    values = vars(parser.parse_args())
    folder, overwrite = values.pop("out"), values.pop("overwrite")
    if not overwrite and any(folder.glob("*")):
        parser.error(f"{folder} already holds results. Choose another --out, or --overwrite.")
    kp.use_compile_cache()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        main(folder, **values)
    except (kp.InputError, OSError) as error:
        parser.error(str(error))
    print(f"Wrote {folder}")
