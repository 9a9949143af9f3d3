"""Large arrays of rounded numbers as one line of a TOML file, which is small and quick to read."""

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from krillpodym_jax._errors import InputError

_FEWEST, _MOST = 10_000, 10_000_000  # values
_MOST_DECIMALS = 3
_KEYS = {"shape", "decimals", "packed"}


def packed(values: Any) -> Any:
    """A table that stands for the array exactly; or nested lists, if it is small or not rounded.

    `packed` is base 64 of zlib of the values times 10 ** `decimals`, as 32-bit integers: all their
    lowest bytes first, and so on, with the sign in the lowest bit.
    """
    array = np.asarray(values, float)
    if _FEWEST <= array.size <= _MOST:
        for decimals in range(_MOST_DECIMALS + 1):
            whole = np.rint(array * 10**decimals)
            if np.array_equal(whole / 10**decimals, array) and np.abs(whole).max() < 2**31:
                unsigned = (2 * np.abs(whole) - (whole < 0)).astype("<u4")
                planes = unsigned.reshape(-1, 1).view(np.uint8).T.tobytes()
                text = base64.b64encode(zlib.compress(planes, 6)).decode()
                return {"shape": list(array.shape), "decimals": decimals, "packed": text}
    return array.tolist()


def is_packed(value: Any) -> bool:
    return isinstance(value, Mapping) and value.keys() == _KEYS


def unpacked(what: str, value: Any) -> Any:
    """The array that a `packed` table stands for. Anything else stays as it is."""
    if not is_packed(value):
        return value
    try:
        size, decimals = math.prod(value["shape"]), value["decimals"]
        if not 0 < size <= _MOST or decimals not in range(_MOST_DECIMALS + 1):
            raise ValueError
        stream = zlib.decompressobj()
        planes = stream.decompress(base64.b64decode(value["packed"]), 4 * size + 1)
        if not stream.eof:
            raise ValueError
        unsigned = np.frombuffer(planes, np.uint8).reshape(4, size).T.copy().view("<u4")
        whole = np.ceil(unsigned / 2) * np.where(unsigned % 2, -1, 1)
        return whole.reshape(value["shape"]) / 10**decimals
    except (TypeError, ValueError, zlib.error):
        raise InputError(
            f"The packed values of {what} are damaged, or over {_MOST:,}. Put back a good copy."
        ) from None
