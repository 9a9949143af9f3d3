import base64
import zlib

import numpy as np
import pytest

from krillpodym_jax import InputError
from krillpodym_jax.core.packing import is_packed, packed, unpacked


@pytest.mark.parametrize("seed", range(8))
def test_rounded_arrays_come_back_exactly(seed):
    random = np.random.default_rng(seed)
    values = random.normal(0, 10.0 ** random.integers(-1, 6), (3, 50, 80)).round(seed % 4)
    table = packed(values)
    assert is_packed(table) and len(table["packed"]) < 6 * values.size
    np.testing.assert_array_equal(unpacked("x", table), values)


def test_what_cannot_be_packed_exactly_stays_a_list():
    for values in (np.full(20_000, 1 / 3), np.full(20_000, 1e10), np.ones(5)):
        assert packed(values) == values.tolist()


def test_the_format_is_as_described():
    planes = bytes([1, 2, 44, 0, 0, 1, 0, 0, 0, 0, 0, 0])  # 1, 2 and 300 stand for -1, 1 and 150
    table = {
        "shape": [3],
        "decimals": 2,
        "packed": base64.b64encode(zlib.compress(planes)).decode(),
    }
    assert unpacked("x", table).tolist() == [-0.01, 0.01, 1.5]


@pytest.mark.parametrize(
    "change",
    [
        {"shape": [10]},
        {"shape": [10**6, 10**6]},
        {"shape": "a"},
        {"decimals": 9},
        {"packed": "eJw="},
    ],
)
def test_damage_is_refused(change):
    with pytest.raises(InputError, match="packed values of the map are damaged"):
        unpacked("the map", packed(np.ones(20_000)) | change)
