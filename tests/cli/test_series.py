"""Names, times, `--within` and `--keep`."""

import csv
import io
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread

import dolfinx_mlp as dm
from tests.store.test_round_trip import SAVED
from tests.support.internals import change_fields

SERIES = SAVED / "series-2.mlp"


def test_names_and_times(run):
    result = run("eval", SERIES, "--time", 1.5, stdin="0.25,1")
    assert result.header == "x,y,pressure,velocity_0,velocity_1"
    assert np.allclose(result.table, [[0.25, 1, 0.375, 0.25, -1.5]])
    assert np.allclose(run("eval", SERIES, stdin="0.25,1").table[0, 2], 0.5)
    assert (
        "pressure (), velocity (2,)" in run("info", SERIES).out
        and "2, from 1 to 2" in run("info", SERIES).out
    )
    run("eval", SERIES, "--time", 3, stdin="0,0").refused("from time 1.0 to 2.0")
    assert (
        run("plot", SERIES, "both.png").status
        == run("plot", SERIES, "p.png", "--field", "pressure").status
        == 0
    )
    assert imread("both.png").shape[1] > 1.7 * imread("p.png").shape[1]
    run("plot", SERIES, "p.png", "--field", "heat").refused("no field 'heat'")
    ax = dm.load(SERIES).plot(Figure().subplots(), field="velocity", component=1)
    assert ax.images[0].colorbar.ax.get_ylabel() == "velocity[1]"


def test_names_stay_text(run):
    net = dm.load(SERIES)
    names = ['=cmd("a,b")', "line\nbreak"]
    change_fields(net, lambda field: replace(field, name=names[net.names.index(field.name)]))
    net.save("u.mlp")
    header, row = csv.reader(io.StringIO(run("eval", "u.mlp", stdin="0,0").out))
    assert header == ["x", "y", "'" + names[0], "line\nbreak_0", "line\nbreak_1"] and len(row) == 5


def test_kept_text_loses_no_line_break_or_letter(run, square, monkeypatch):
    table = 'note,x,y\nA,0,0\n"two\nlines, é",1,0\n'
    rows = list(csv.reader(io.StringIO(run("eval", square, "--keep", stdin=table).out)))
    assert rows[2] == ["two\nlines, é", "1.0", "0.0", "2.0"]
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    run("eval", square, "--keep", stdin=table).refused("ascii", "PYTHONIOENCODING")


def test_within_and_kept_columns(run, square):
    table = 'station;x;y;depth\n"Mill, north";1,05;0,5;007\n# no data\n"5"" pipe";1,2;0,5;1,50\n'
    result = run("eval", square, "--keep", "--within", 0.1, stdin=table)
    assert list(csv.reader(io.StringIO(result.out))) == [
        ["station", "depth", "x", "y", "u"],
        ["Mill, north", "007", "1.05", "0.5", "2.5"],
        ['5" pipe', "1,50", "1.2", "0.5", "nan"],
    ]
    assert "1 of 2 points are outside" in result.err
    assert run("eval", square, "--keep", stdin="A 0 1\nB 1 0").out.split() == [
        "column_1,x,y,u",
        "A,0.0,1.0,0.0",
        "B,1.0,0.0,2.0",
    ]
    np.save("x.npy", [[9, 1, 0.0]])
    assert run("eval", square, "x.npy", "--keep", "--columns", "2,3").table.tolist() == [
        [9, 1, 0, 2]
    ]
    run("eval", square, "--within", -1, stdin="0,0").refused("within")
