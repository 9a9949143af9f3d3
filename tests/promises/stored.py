"""The releases' files, and the numbers that they got from them."""

import json
from pathlib import Path

import numpy as np

V1 = Path(__file__).with_name("formats") / "v1"
V2 = V1.with_name("v2")


def assert_as_released(case, found, release=V1):
    released = json.loads((release / "expected" / f"{case}.json").read_text())
    for name, numbers in released.items():
        np.testing.assert_allclose(found[name], numbers, rtol=1e-5, err_msg=name)
