"""The manual lists every parameter as the code has it."""

from pathlib import Path

import pytest

import krillpodym_jax as kp
from krillpodym_jax.transport.flow import TransportParameters


def table_rows(parameters):
    for name, spec in parameters.specs().items():
        if name not in TransportParameters.specs():
            unit = "" if spec.unit == "1" else f" {spec.unit}"
            yield f"| `{name}` | {spec.default:.4g}{unit} | {spec.meaning} |"


@pytest.mark.parametrize(
    ("page", "parameters"), [("cycles", kp.CycleParameters), ("lengths", kp.LengthParameters)]
)
def test_the_page_has_every_parameter(page, parameters):
    text = (Path(__file__).parents[2] / f"docs/{page}.md").read_text("utf-8")
    assert "\n".join(table_rows(parameters)) in text
