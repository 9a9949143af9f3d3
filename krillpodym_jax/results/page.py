"""Self-contained HTML pages of text, tables and figures. All text is escaped."""

import base64
import io
import math
import numbers
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from krillpodym_jax._files import PathLike
from krillpodym_jax._version import __version__
from krillpodym_jax.results.writing import whole_file

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_PRINTED = 40  # rows


@dataclass(frozen=True)
class Table:
    """Rows under column names. None and NaN are shown as a dash, and names may be blank.

    Numbers have three significant figures, or the `decimals` given for their column by name.
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    decimals: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: "pd.DataFrame", caption: str = "", decimals: int | None = None) -> "Table":
        """A frame under its own names, with its index first and less its empty columns."""
        shown = frame.dropna(axis=1, how="all")
        names = [str(shown.index.name or ""), *map(str, shown)]
        places = {} if decimals is None else dict.fromkeys(names[1:], decimals)
        return cls(names, list(shown.itertuples()), caption, places)

    def text(self, value: Any, place: int) -> str:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            return "–" if value is None else str(value)
        decimals = self.decimals.get(self.columns[place])
        if decimals is None or math.isnan(value):
            return number_text(value)  # type: ignore[arg-type]
        return f"{value:z,.{decimals}f}"

    def numeric_columns(self) -> list[bool]:
        return [
            any(isinstance(row[place], numbers.Real) for row in self.rows)
            for place in range(len(self.columns))
        ]

    def __str__(self) -> str:
        """For a terminal, with no caption."""
        rows = [self.columns, *([self.text(x, n) for n, x in enumerate(row)] for row in self.rows)]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        return "\n".join(
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
        )

    def titled(self) -> str:
        """For a terminal, under its caption and cut short if it is long; "" if it has no rows."""
        if not self.rows:
            return ""
        shown, more = replace(self, rows=self.rows[:_MOST_PRINTED]), len(self.rows) - _MOST_PRINTED
        return f"{self.caption}\n{shown}" + f"\nand {more:,} more rows" * (more > 0)


def parameter_table(p: Any, names: Container[str], default: str, caption: str = "") -> Table:
    """Some of a parameter set's values, beside their defaults under the heading `default`."""
    rows = [
        (name, f"{getattr(p, name):g}", f"{spec.default:g}", spec.unit, spec.meaning)
        for name, spec in p.specs().items()
        if name in names
    ]
    return Table(("Parameter", "Value", default, "Unit", "Meaning"), rows, caption)


@dataclass(frozen=True)
class Picture:
    """A matplotlib figure, embedded at its own size and resolution."""

    figure: "Figure"
    caption: str = ""


@dataclass(frozen=True)
class Section:
    """A heading over paragraphs, tables and pictures."""

    title: str
    blocks: Sequence[str | Table | Picture]


def write_page(
    path: PathLike,
    title: str,
    sections: Iterable[Section],
    *,
    summary: str = "",
    overwrite: bool = False,
) -> Path:
    """Write a page that needs no other file and no network."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("krillpodym_jax.results"), autoescape=True, trim_blocks=True
    )
    environment.filters.update(png=lambda figure: base64.b64encode(png(figure)).decode("ascii"))
    html = environment.get_template("page.html").render(
        title=title, summary=summary, sections=list(sections), version=__version__
    )
    with whole_file(path, overwrite) as scratch:
        # A file name that is not valid Unicode must not cost the user the page.
        scratch.write_text(html, encoding="utf-8", errors="replace")
    return Path(path)


def number_text(value: float) -> str:
    """Three significant figures, or all the whole digits: 0.0123, 45.6, 12,345."""
    if math.isnan(value):
        return "–"
    if isinstance(value, numbers.Integral) or 100 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:#.3g}".rstrip(".") if value else "0"


def interval_text(
    low: float, high: float, written: Callable[[float], str] = number_text, source: str = ""
) -> str:
    """What follows a number, such as " (95% interval 148 to 534)"; "" if it has no interval."""
    if math.isnan(low):
        return ""
    return f" (95% interval {written(low)} to {written(high)}{source and f', from {source}'})"


def interval_cell(
    low: float, high: float, written: Callable[[float], str] = number_text
) -> str | None:
    """The same in a column that is headed "95% interval", where it must not wrap."""
    return None if math.isnan(low) else f"{written(low)}\u00a0to\u00a0{written(high)}"


def png(figure: "Figure") -> bytes:
    """A figure at its own size and resolution."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=figure.dpi, pil_kwargs={"compress_level": 3})
    return image.getvalue()
