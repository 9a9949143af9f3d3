"""An anomaly or a statistic of a field does not pass for the field."""

import numpy as np
import pytest
from made_up_oceans import MONTHS, field, flat, forcing_dataset

from krillpodym_jax import InputError, load_forcing, with_fields

MARKS = [
    {"units_metadata": "temperature: difference"},
    {"cell_methods": "time: mean time: anomaly_wrt norm"},
    {"long_name": "Departure from the mean of 1981-2010"},
    {"long_name": "Future minus present"},
]


@pytest.mark.parametrize("mark", MARKS, ids=str)
@pytest.mark.parametrize(
    ("name", "key", "units"),
    [("temperature", "tos", "degC"), ("u_ice", "siu", "m/s"), ("micronekton", "x", "g m-2")],
)
def test_a_marked_anomaly_is_refused_however_it_is_given(coarse, read, name, key, units, mark):
    data = flat(0.5, units, key, **mark)
    ways = (
        lambda: read(name, data),
        lambda: read(name, data, variable=key),
        lambda: with_fields(coarse, **{name: data}),
    )
    for way in ways:
        with pytest.raises(InputError, match=f"(anomaly|difference), by {next(iter(mark))}"):
            way()
    np.testing.assert_allclose(read(name, data, variable=key, units=units), 0.5, 1e-6)


def test_anomalies_in_a_forcing_file_a_folder_or_a_name(read, build, save):
    data = forcing_dataset()
    data.temperature.attrs = MARKS[0]
    with pytest.raises(InputError, match=r"units_metadata.*options of `krillpodym forcing build`"):
        load_forcing(data)
    with pytest.raises(InputError, match="calls tos a difference"):
        build(files=save(flat(1, "degC", "tos", **MARKS[0])))
    with pytest.raises(InputError, match="by its name"):
        read("temperature", flat(1, "degC", "sst_anom"))


@pytest.mark.parametrize("method", ["standard_deviation", "maximum", "range"])
def test_a_statistic_is_used_only_if_named_and_is_then_noted(coarse, read, method):
    data = flat(1, "degC", "tos", cell_methods=f"area: mean time: {method}")
    with pytest.raises(InputError, match=f"cell_methods.*{method}"):
        read("temperature", data)
    assert method in " ".join(with_fields(coarse, temperature=data).origin["notes"])


def test_the_usual_attributes_are_no_marks(read):
    about = {
        "long_name": "Bias-corrected sea surface temperature",
        "units_metadata": "temperature: on_scale",
        "cell_methods": "area: mean where sea time: mean (comment: not an anomaly)",
    }
    np.testing.assert_allclose(read("temperature", flat(3, "degC", "tos", **about)), 3, 1e-6)


def test_an_unmarked_anomaly_shows_in_its_values(coarse, build):
    sea = field(time=MONTHS)
    anomaly = sea.copy(data=np.random.default_rng(1).normal(0, 0.5, sea.shape))
    for data, doubted in (anomaly, True), (sea, False):
        notes = with_fields(coarse, temperature=data).origin["notes"]
        assert ("looks like an anomaly" in " ".join(notes)) == doubted
    built = build(fields={"temperature": anomaly})
    assert "looks like an anomaly" in built.origin["fields"]["temperature"]["comment"]


def test_a_refusal_lists_the_variables_that_the_files_have(read, save):
    data = flat(34, "1e-3", "so").to_dataset().assign(zos=flat(0, "m"))
    paths = [save(data, "a.nc"), save(data, "b.nc")]
    for source, keys in (paths, {}), (paths[0], {}), (paths[0], {"variable": "sos"}):
        with pytest.raises(InputError, match="so, zos"):
            read("temperature", source, **keys)
    with pytest.raises(InputError, match="so, zos"):
        load_forcing(paths[0])
