"""Parts do not pass for wholes, nor one quantity for another, in any reader of tables."""

import json

import numpy as np
import pytest

import krillpodym_jax as kp

ACOUSTIC, HAUL = "stratum,year,month,density,cv", "latitude,longitude,date,density"
MEASURED = "latitude,longitude,date,mean length,number measured"
WHERE = "-61.5,-58,2019-01-15"
# Each reader's headings, and a row that lacks its value.
TABLES = {
    "acoustic": (ACOUSTIC, "Shelf,2019,1,{},20%"),
    "hauls": (HAUL, WHERE + ",{}"),
    "length hauls": (MEASURED, WHERE + ",{},50"),
    "lengths": ("length,count", "40,{}"),
    "catch": ("area,year,month,catch", "481,2019,1,{}"),
}
SURVEYS = ["acoustic", "hauls", "length hauls"]


@pytest.fixture
def read(tmp_path):
    ring = [[-60, -62], [-56, -62], [-56, -60], [-60, -60]]
    feature = {
        "properties": {"stratum": "Shelf"},
        "geometry": {"type": "Polygon", "coordinates": [ring]},
    }
    (tmp_path / "strata.json").write_text(json.dumps({"features": [feature]}))
    readers = {
        "acoustic": lambda path: kp.read_acoustic(path, tmp_path / "strata.json"),
        "hauls": kp.read_hauls,
        "length hauls": kp.read_length_hauls,
        "lengths": kp.read_lengths,
        "catch": kp.read_catch,
        "sam": kp.sam_capacity,
    }

    def read(kind, *lines, **options):
        (tmp_path / "table.csv").write_text("\n".join(lines), encoding="utf-8")
        return readers[kind](tmp_path / "table.csv", **options)

    return read


def with_column(kind, heading, *cells):
    headings, row = TABLES[kind]
    return [f"{headings},{heading}", *(f"{row.format(30 + n)},{c}" for n, c in enumerate(cells))]


PARTS = [
    ("IndividualTotalLength", "3", "4"),
    ("length_class", "30", "40"),
    ("size (mm)", "32.5", "37.5"),
    ("Layer", "1", "2"),
    ("depth", "25", "75"),
    ("MinLayerDepth", "0", "50"),
    ("lifeStage", "adult", "juvenile"),
    ("Maturity", "3A", "3B"),
    ("Sex", "F", "M"),
    ("Sex", "female"),
    ("stage", "furcilia"),
    ("age", "1", "2"),
    ("Gruppe", "males", "females"),
    ("Tiefe", "0-50", "50-100"),
]


@pytest.mark.parametrize("kind", SURVEYS)
@pytest.mark.parametrize("column", PARTS, ids=" ".join)
def test_rows_by_part_are_refused_by_the_columns_name(read, kind, column):
    with pytest.raises(kp.InputError, match="one row for each") as refusal:
        read(kind, *with_column(kind, *column))
    assert repr(column[0]) in str(refusal.value)


@pytest.mark.parametrize("column", [("PSU", "1", "2"), ("kHz", "38", "120"), ("Art", "a", "b")])
def test_a_ships_parts_are_not_dropped_as_its_second_estimates(read, column):
    heading, *rows = with_column("acoustic", *column)
    with pytest.raises(kp.InputError, match=column[0]):
        read("acoustic", heading + ",vessel", *(row + ",Alpha" for row in rows))


def test_labels_that_recur_at_every_place_are_parts_under_any_heading(read):
    rows = [f"-6{n},-58,2019-01-15,{n + 1},{label}" for n in range(3) for label in "ab"]
    with pytest.raises(kp.InputError, match=r"lines 2 and 3 .* 'Klasse'"):
        read("hauls", HAUL + ",Klasse", *rows)
    assert len(read("hauls", HAUL + ",haul", *rows)) == 6


@pytest.mark.parametrize("kind", SURVEYS)
@pytest.mark.parametrize(
    "column",
    [
        ("cruise", "A", "B"),
        ("id", "1", "2"),
        ("temperature", "0.4", "0.6"),
        ("stage", "all", "all"),
        ("Layer", "WaterColumn", "WaterColumn"),
        ("sex ratio", "0.5", "0.5"),
        ("tow length", "1200", "1500"),
        ("time", "07:30", "09:00"),
    ],
    ids=" ".join,
)
def test_wholes_at_one_place_and_time_are_kept(read, kind, column):
    assert len(read(kind, *with_column(kind, *column))) == 2


def test_layers_are_known_by_their_depths_though_the_ship_moves(read):
    heading = HAUL + ",top depth,bottom depth,haul"
    with pytest.raises(kp.InputError, match="lines 3 and 2 seem to be layers"):
        read("hauls", heading, WHERE + "T02:00,1,50,100,A", "-61.6,-58,2019-01-15T02:20,3,0,50,A")
    hauls = read("hauls", heading, WHERE + ",1,50,100,A", WHERE + ",3,0,50,B")
    assert hauls.density.tolist() == [3]


def test_two_classes_of_length_are_not_two_hauls(read):
    with pytest.raises(kp.InputError, match="'length' seems to be a class"):
        read("length hauls", "lat,lon,date,length,count", WHERE + ",40,7", WHERE + ",41,9")


def test_palmers_headings_may_be_spaced(read):
    sample = read("lengths", "Cruise Tow,Dens ES 40,Dens ES 41,Dens ES 42", "x,2,0,1")
    assert sample.counts.loc[1].to_dict() == {40: 2, 41: 0, 42: 1}


def test_catches_and_lengths_add_their_parts_up_but_not_their_totals(read):
    assert read("catch", *with_column("catch", "vessel", "Alliance", "B")).tonnes.sum() == 61
    sample = read("lengths", *with_column("lengths", "sex", "F", "M"))
    assert sample.counts.loc[1, 40] == 61 and "By column 'sex'" in " ".join(sample.notes)
    for kind in "catch", "lengths":
        with pytest.raises(kp.InputError, match=r"line 4, column 'group': 'All' .* twice"):
            read(kind, *with_column(kind, "group", "A", "B", "All"))
    apart = read("lengths", *with_column("lengths", "sex", "F", "M", "All"), by="sex")
    assert apart.counts[40].to_dict() == {"F": 30, "M": 31, "All": 32}


def test_each_sexs_own_shares_and_larvae_are_not_pooled(read):
    rows = "length,proportion,sex", "40,0.75,F", "41,0.25,F", "42,1,M"
    with pytest.raises(kp.InputError, match=r"'sex'.*share of all"):
        read("lengths", *rows)
    assert read("lengths", *rows, by="sex").counts.loc["F", 40] == 0.75
    with pytest.raises(kp.InputError, match=r"'stage'.*larvae"):
        read("lengths", "length,stage", "40,adult", "9,furcilia")


@pytest.mark.parametrize(
    ("kind", "column", "said"),
    [
        ("acoustic", ("DensityType", "AreaNumberDensity"), "numbers per square nautical mile"),
        ("acoustic", ("DensityType", "AreaWeightDensity"), "Divide by 3,430,"),
        ("acoustic", ("quantity", "abundance"), "another quantity"),
        ("acoustic", ("basis", "dry weight"), "another quantity"),
        ("acoustic", ("variable", "density", "salinity"), "each row's quantity"),
        ("hauls", ("DensityType", "AreaNumberDensity"), "Divide by 3,429,904"),
        ("hauls", ("measurementType", "wet weight"), "another quantity"),
        ("length hauls", ("length type", "carapace"), "another quantity"),
        ("lengths", ("measurement", "carapace length"), "another quantity"),
        ("catch", ("catch type", "catch", "catch limit"), "line 3.*another quantity"),
        ("catch", ("type", "Numbers"), "another quantity"),
    ],
)
def test_a_column_that_names_another_quantity_stops_the_read(read, kind, column, said):
    with pytest.raises(kp.InputError, match=said) as refusal:
        read(kind, *with_column(kind, *column))
    assert repr(column[0]) in str(refusal.value)


@pytest.mark.parametrize(
    ("kind", "cell"),
    [("acoustic", "biomass"), ("hauls", "abundance"), ("catch", "green weight")],
)
def test_a_column_that_names_the_right_quantity_does_not(read, kind, cell):
    assert len(read(kind, *with_column(kind, "quantity", cell))) == 1


@pytest.mark.parametrize(
    "lines",
    [
        (ACOUSTIC, ",,,ind/m2,%", "Shelf,2019,1,9000,20"),
        (ACOUSTIC.replace("density", "density (ind/m2) mean"), "Shelf,2019,1,9000,20"),
    ],
)
def test_a_unit_of_numbers_is_seen_wherever_it_stands(read, lines):
    with pytest.raises(kp.InputError, match="'ind/m2', and density must be in g m-2"):
        read("acoustic", *lines)


def test_rows_that_asam_marks_are_left_out(read):
    lines = with_column("acoustic", "ASAM_NOTES", "NA", "**Reduced coverage")
    surveys = read("acoustic", *lines)
    assert surveys.estimates.density.tolist() == [30]
    assert "1 left out: a remark in ASAM_NOTES" in surveys.summary()


@pytest.mark.parametrize("in_headings", [False, True], ids=["csv", "csvp"])
def test_erddaps_tables(read, in_headings):
    def erddap(kind, columns, *rows):
        columns = {"time": "UTC"} | columns
        top = [",".join(columns), ",".join(columns.values())]
        if in_headings:
            top = [",".join(f"{name} ({u})" if u else name for name, u in columns.items())]
        rows = [row if "Z" in row else "2018-12-15T03:00:00Z," + row for row in rows]
        return read(kind, *top, *rows)

    place = {"latitude": "degrees_north", "longitude": "degrees_east"}
    surveys = erddap("acoustic", {"stratum": "", "density": "g m-2", "cv": "percent"}, "Shelf,4,20")
    assert surveys.estimates[["season", "months", "cv"]].values.tolist() == [[2019, (12,), 0.2]]
    hauls = erddap("hauls", place | {"density": "count m-2"}, "-61,-58,4", "-61,-57,NaN")
    assert (hauls.season.tolist(), hauls.density.tolist()) == ([2019], [4])
    means = erddap("length hauls", place | {"mean_length": "mm", "n": "1"}, "-61,-58,40,9")
    assert (means.season.tolist(), int(means.day[0])) == ([2019], 348)
    sample = erddap("lengths", {"length": "millimeter", "count": "1"}, "40,3")
    assert sample.counts.loc[12, 40] == 3
    catch = erddap("catch", place | {"catch": "tonnes"}, "-61,-58,5")
    assert catch[["year", "month", "day", "tonnes"]].values.tolist() == [[2018, 12, 15, 5]]
    months = [f"{2000 + n // 12}-{n % 12 + 1:02}-16T00:00:00Z,1" for n in range(25)]
    np.testing.assert_allclose(erddap("sam", {"sam": "1"}, *months), [120 * np.exp(-0.35)] * 2)


@pytest.mark.parametrize(("resolution", "middles"), [(0.1, [35, 40]), (0.5, [37, 42])])
def test_stoxs_lengths_are_the_starts_of_classes_in_cm(read, resolution, middles):
    krill, salps = "krill/KRI/236217/Euphausia superba", "salper/SPX/1/Salpa thompsoni"
    rows = (krill, 3.5, 2), (krill, 4, 6), (salps, 4, 9)
    sample = read(
        "lengths",
        "DateTime\tSpeciesCategory\tIndividualTotalLength\tLengthResolution\tWeightedNumber",
        *(f"2019-02-01T03:00:00.000Z\t{s}\t{cm}\t{resolution}\t{n}" for s, cm, n in rows),
    )
    counts = sample.counts.loc[2]
    assert counts[counts > 0].to_dict() == dict(zip(middles, [2, 6], strict=True))
    assert sample.width == 10 * resolution and not sample.counted
    with pytest.raises(kp.InputError, match="StoX's unit"):
        read("lengths", "IndividualTotalLength", "41")
    assert read("lengths", "IndividualTotalLength (mm)", "41").counts.loc[1, 41] == 1


@pytest.mark.parametrize(
    ("kind", "heading", "row", "options"),
    [
        ("acoustic", "stratum,density,cv", "Shelf,4,20%", {}),
        ("length hauls", "lat,lon,mean length,n", "-61,-58,40,9", {}),
        ("hauls", "lat,lon,density", "-61,-58,4", {"seasons": (2000, 2001)}),
        ("hauls", "lat,lon,density", "-61,-58,4", {"nets": "RMT8"}),
        ("hauls", "lat,lon,density,density", "-61,-58,4,4", {}),
        ("lengths", "length", "40", {"by": "Wan"}),
        ("lengths", "length", "40", {"by": "month"}),
    ],
)
def test_a_refusal_lists_the_columns_that_the_table_has(read, kind, heading, row, options):
    with pytest.raises(kp.InputError, match=repr(heading.split(",")[0]) + ".*'Wann'"):
        read(kind, heading + ",Wann", row + ",x", **options)
