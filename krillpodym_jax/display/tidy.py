"""The one writer of CSV: plain for R and pandas, and safe to open in a spreadsheet."""

import csv
from pathlib import Path
from typing import Any

import pandas as pd

from krillpodym_jax._files import PathLike
from krillpodym_jax.results.writing import whole_file

_FORMULA_SIGNS = ("=", "+", "-", "@")


def write_csv(table: pd.DataFrame, path: PathLike) -> Path:
    """Write a table whole, over any file of that name. A named index becomes its first columns.

    Numbers keep nine significant figures, and a missing value is an empty cell.
    """
    text = csv_text(table)
    # Excel needs the byte-order mark to read accents, and R trips on it in some locales.
    encoding = "utf-8" if text.isascii() else "utf-8-sig"
    with whole_file(path) as scratch:
        scratch.write_text(text, encoding=encoding, errors="replace", newline="")
    return Path(path)


def csv_text(table: pd.DataFrame) -> str:
    """What `write_csv` writes."""
    table = table.reset_index(drop=not any(table.index.names))
    texts = [name for name, kind in table.dtypes.items() if kind.kind in "OUS"]
    for name in texts:
        table[name] = table[name].map({x: _inert(x) for x in table[name].dropna().unique()})
    # Some spreadsheets also split at a semicolon that is not in quotes.
    risky = any(";" in str(x) for x in [*table, *(x for n in texts for x in table[n].unique())])
    return table.rename(columns=_inert).to_csv(
        index=False,
        float_format="%.9g",
        lineterminator="\n",
        quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL,
    )


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(_FORMULA_SIGNS)
    return f"'{value}" if is_formula else value
