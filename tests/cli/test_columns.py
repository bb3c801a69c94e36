"""Columns of times, a map's columns, and the names of the output's columns."""

import csv
import io
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas
import pytest
import pyvista

import dolfinx_mlp as dm
from tests.store.test_round_trip import SAVED
from tests.support.internals import change_fields


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """u = x + 10y + 100t, on the unit square at the times 0 and 1, and on twice that at 2."""
    path = tmp_path_factory.mktemp("series")
    points, cells = dm.kuhn_mesh(2, 1)
    for t, size in [(0, 1), (1, 1), (2, 2)]:
        net = dm.from_arrays(size * points, cells, lambda x, t=t: x @ [1, 10] + 100 * t, 1)
        net.save(path, time=t, new_mesh=True)
    return path


@pytest.mark.parametrize("name", ["t", "Time", "TIME [d]", "T (s)", "time_s", "t / min"])
def test_each_row_has_its_own_time(run, series, name):
    table = f"{name},y,x\n1,0,0\n0,0,1\n2,0,1.5\n0.25,1,0\n1,0,1.5\n0,0,0\n"
    result = run("eval", series, stdin=table)
    assert result.header == "x,y,u"
    np.testing.assert_allclose(result.table[:, 2], [100, 1, 201.5, 35, np.nan, 0], atol=1e-12)
    assert run("eval", series, "--outside=nearest", stdin=table).table[4, 2] == pytest.approx(101)
    assert run("eval", series, "--time=0.5", stdin=table).table[:2, 2] == pytest.approx([50, 51])


@pytest.mark.parametrize(
    ("table", "options", "value"),
    [
        ("x;y;t\nm;m;s\n1;0;0,5\n", [], 51),
        ("# t x y\n0.5 1 0\n", [], 51),
        ("t,a,b\n0.5,1,0\n", [], 51),
        ("t,a,b\n0.5,0,1\n", ["--columns=3,2"], 51),
        ("t,x,y\n0.5,1,0\n", ["--keep"], 51),
        ("time,lat,lon\n0.5,0,1\n", [], 51),
        ("t,x,y\n1.5,1,0\n", [], 151),
        ("t,a\n0.5,1\n", ["--columns=a,t"], 206),
        ("t,x,y\nnoon,1,0\n", ["--time=0"], 1),
    ],
)
def test_times_in_other_tables(run, series, table, options, value):
    assert run("eval", series, *options, stdin=table).table[0, -1] == pytest.approx(value)


@pytest.mark.parametrize("name", ["T", "t [°C]", "step"])
def test_other_columns_are_no_times_and_the_user_is_told(run, series, name):
    result = run("eval", series, stdin=f"x,y,{name}\n0,0,1\n")
    assert result.table[0, 2] == pytest.approx(200)
    assert "the last time, 2.0" in result.err


def test_all_times(run, series, square):
    result = run("eval", series, "--time=all", stdin="x,y\n1,0\n0.5,1\n")
    assert result.out.startswith("t,x,y,")
    expected = [[t, x, y, x + 10 * y + 100 * t] for t in (0, 1, 2) for x, y in ((1, 0), (0.5, 1))]
    assert result.table == pytest.approx(np.array(expected))
    kept = run("eval", series, "--time=all", "--keep", stdin="name,x,y\na,1,0\nb,0.5,1\n")
    assert [line[0] for line in kept.out.splitlines()[1:]] == list("ababab")
    run("eval", square, "--time=all", stdin="0,0").refused("no series")


def test_times_that_will_not_do(run, series, square):
    for table, cause in [
        ("t,x,y\n0,0,0\n3,0,0\n", "Point 2: The series runs"),
        ("t,x,y\nnan,0,0\n0,0,0\nnan,0,0\n", "Point 1"),
        ("t,x,y\n12:00,0,0\n", "Line 2, column 1"),
        ("t,time,x,y\n0,1,0,0\n", "several"),
    ]:
        run("eval", series, stdin=table).refused(cause, "--time")
        assert run("eval", square, stdin=table).status == 0
    assert run("eval", series, stdin="t,x,y\n").out == "x,y,u\n"


MAPS = [
    "name,latitude,longitude\nA,0.25,0.5",
    "name,longitude,latitude\nA,0.5,0.25",
    "id,LAT,LONG,long name\n7,0.25,0.5,A",
    "Latitude (°N),Longitude (°E),lat_error\n0.25,0.5,1",
    "decimalLatitude,decimalLongitude\n0.25,0.5",
    "gps_lat,gps_lng\n0.25,0.5",
    "Northing [m],Easting [m]\n0.25,0.5",
    "lat,lon,x,y\n1,1,0.5,0.25",
]


@pytest.mark.parametrize("table", MAPS)
def test_longitude_is_x(run, square, table):
    assert run("eval", square, stdin=table).table[0] == pytest.approx([0.5, 0.25, 1.125])
    assert dm.load(square)(pandas.read_csv(io.StringIO(table))) == pytest.approx([1.125])


@pytest.mark.parametrize("table", ["# lat lon\n0.25 0.5", "Buoys\nlat,lon\ndeg,deg\n0.25,0.5"])
def test_a_map_s_header_in_other_places(run, square, table):
    assert run("eval", square, stdin=table).table[0, :2].tolist() == [0.5, 0.25]


@pytest.mark.parametrize("table", ["depth,lat,lon\n1,0.25,0.5", "lon,lat,level\n0.5,0.25,1"])
def test_a_third_coordinate_follows_a_map_s(run, saved, table):
    cube = saved(3, lambda x: x)
    assert run("eval", cube, stdin=table).table[0, :3].tolist() == [0.5, 0.25, 1]
    assert dm.load(cube)(pandas.read_csv(io.StringIO(table)))[0] == pytest.approx([0.5, 0.25, 1])


def save_with_names(scalar, vector):
    net = dm.load(SAVED / "series-2.mlp")
    names = {"pressure": scalar, "velocity": vector}
    change_fields(net, lambda field: replace(field, name=names[field.name]))
    net.save("u.mlp")


@pytest.mark.parametrize(
    ("names", "header"),
    [
        (("x", "v"), "v_0_,x_,x,y,x__,v_0,v_1"),
        (("v_1", "v"), "v_0_,x_,x,y,v_1,v_0,v_1_"),
    ],
)
def test_columns_have_distinct_names(run, names, header):
    save_with_names(*names)
    assert run("eval", "u.mlp", "--keep", stdin="v_0,x_,x,y\n0,0,0,0\n").header == header


def test_control_characters_in_a_name_stay_text(run):
    save_with_names("é\0b\x1b[2J\x9b\u202e\ud800", "é\0c")
    written = [r"é\x00b\x1b[2J\x9b\u202e\ud800", r"é\x00c"]
    header = next(csv.reader(io.StringIO(run("eval", "u.mlp", stdin="0,0").out)))
    assert header[2:] == [written[0], f"{written[1]}_0", f"{written[1]}_1"]
    assert f"{written[0]} (), {written[1]} (2,)" in run("info", "u.mlp").out
    assert run("export", "u.mlp", "u.vtu").status == 0
    assert pyvista.read("u.vtu").point_data.keys() == [*written, f"{written[1]}_3d"]
    assert run("plot", "u.mlp", "u.svg", "--line=0,0:1,1").status == 0
    assert ElementTree.parse("u.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize("option", ["--time", "--component", "--columns"])
def test_a_huge_number_in_an_option(run, series, option):
    command = ["plot", series, "u.png"] if option == "--component" else ["eval", series]
    for digits in (400, 5000):
        result = run(*command, option, "1" + "0" * digits, stdin="0,0")
        assert result.status in (1, 2)
        result.refused(status=result.status)
