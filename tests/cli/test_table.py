"""CSV as people save it gives the right points, or an error that names the line."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_mlp as dm
from dolfinx_mlp.cli.table.options import Options
from dolfinx_mlp.cli.table.read import read_columns
from dolfinx_mlp.cli.table.text import decode
from dolfinx_mlp.tables import Description

POINTS = [[0.5, -0.25], [1234.5, 3.0]]


def read(data, dim=2, **options):
    about = Description(dim, 1, "auto", "cell", "paper", (), 1e-14)
    data = data.encode() if isinstance(data, str) else data
    return read_columns(decode(data), Options(about, **options)).x.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-0.25\n1234.5,3",
        "x,y\r\n0.5,-0.25\r\n1234.5,3\r\n\x1a",
        "x,y\r0.5,-0.25\r1234.5,3\r",
        "0.5, -0.25\n1234.5,\t3\n",
        "  0.5   -0.25 \n 1234.5\t 3\n",
        "0,5 -0,25\n1234,5 3\n",
        "0.5\t-0.25\n1234.5\t3\n",
        "y;x\n-0,25;0,5\n3;1.234,5\n",
        "x;y\n0.5;-0.25\n1'234.5;3\n",
        "x;y\n0,5;−0,25\n1\xa0234,5;3\n",
        "| x | y |\n| 0.5 | -0.25 |\n| 1234.5 | 3 |\n",
        "sep=:\nx:y\n0.5:-0.25\n1234.5:3\n",
        '"x","y"\n"0,5","-0,25"\n"1234,5" ,"3"\n',
        'x,y\n0.5,-0.25\n"1,234.5",3\n',
        'x,y\n="0.5",\'-0.25\n1234.5,３．０\n',
        "5.0D-01 -2.5d-1\n+1.2345E+03 3.\n",
        "Probes, run 7\nDate,2024-01-02\n\nx,y\n0.5,-0.25\n1234.5,3\n",
        "Probes along x\n0.5 -0.25\n1234.5 3\n",
        "Probes\neast,north\n0.5,-0.25\n1234.5,3\n",
        "x,y\n[m],mm\n0.5,-0.25\n1234.5,3\n",
        '# a,"b\nx,y\n0.5,-0.25 # first, of two\n#9,9\n// 8,8\n1234.5,3\n',
        "```csv\nx,y\n0.5,-0.25\n1234.5,3\n```\n",
        "# y x\n-0.25 0.5\n3 1234.5\n",
        "# y,x\n-0.25 0.5\n3 1234.5\n",
        "% Model: a\n% y (m)   x (m)   T (K)\n-0.25 0.5 7\n3 1234.5 8\n",
        "# y against x in the wake\n0.5 -0.25\n1234.5 3\n",
        "#,y,x\n1,-0.25,0.5\n2,3,1234.5\n",
        "\nx,y,\n,,\n0.5,-0.25,\n  \n1234.5,3\n,,\n",
        "x,y\n0.5,-0.25\n\ufeffx,y\n1234.5,3\n",
        ",x,y\n0,0.5,-0.25\n1,1234.5,3\n",
        'id,Y [m],note,X (m)\n1,-0.25,"a, ""b""\nc",0.5\n2,3,d;e|f\0,1234.5\n',
        "x,y,note\n0.5,-0.25\n1234.5,3,far\n",
        "x,y,2023,2024\n0.5,-0.25,1,2\n1234.5,3,#N/A,\n",
        "A 1,0.5,-0.25\nB 2,1234.5,3\n",
        '"T","Points:1","Points:0"\n9,-0.25,0.5\n9,3,1234.5\n',
        "x1,x0\n-0.25,0.5\n3,1234.5\n",
        "x_2,x_1\n-0.25,0.5\n3,1234.5\n",
        "u_x,y-coordinate,pos_x/mm,xy\n9,-0.25,0.5,9\n9,3,1234.5,9\n",
    ],
)
def test_spellings(text):
    assert read(text) == POINTS


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode(mark, encoding):
    assert read(f"{mark}y\tx\t名\n-0.25\t0.5\tü\n3\t1234.5\t東\n".encode(encoding)) == POINTS


@pytest.mark.parametrize(
    ("encoding", "label"), [("cp1252", "Süd…"), ("cp1251", "Юг"), ("shift_jis", "東ポ")]
)
def test_code_pages(encoding, label):
    assert read(f"{label};y;x\n{label};-0,25;0,5\nb;3;1234,5\n".encode(encoding)) == POINTS


@pytest.mark.parametrize(
    ("text", "words", "options"),
    [
        ("7,0.5,-0.25\n8,1234.5,3\n", "Line 1 .*--columns", {"columns": ["2", "3"]}),
        ("0.5,-0.25,7\n1234.5,3,8\n", "Line 1 .*--columns", {"columns": ["1", "2"]}),
        ("z,r\n-0.25,0.5\n3,1234.5\n", "Line 1.*--columns", {"columns": ["R", "z"]}),
        ("x,y,x\n9,-0.25,0.5\n9,3,1234.5\n", "Line 1.*--columns", {"columns": ["3", "2"]}),
        ("x1,y1,x2\n0.5,-0.25,9\n1234.5,3,9\n", "--columns", {"columns": ["x1", "y1"]}),
        ("x y\n7 0.5 -0.25\n8 1234.5 3\n", "Line 2.*--columns", {"columns": ["2", "3"]}),
        ("0.5:-0.25\n1234.5:3\n", "Line 1.*--separator", {"separator": ":"}),
    ],
)
def test_the_named_option_settles_it(text, words, options):
    with pytest.raises(dm.Error, match=words):
        read(text)
    assert read(text, **options) == POINTS


@pytest.mark.parametrize(("mark", "other"), [".,", ",."])
def test_thousands_or_decimals(mark, other):
    text = f"x;y\n7;8\n1{mark}234;2\n"
    with pytest.raises(dm.Error, match=r"Line 3, column 1 .*--decimal"):
        read(text)
    assert read(text, decimal=mark)[1] == [1.234, 2]
    assert read(text, decimal=other)[1] == [1234, 2]
    assert read(text + f"0{mark}125;0\n")[1] == [1.234, 2]
    assert read(text + f"1{mark}000{mark}000;0\n")[1] == [1234, 2]
    with pytest.raises(dm.Error, match="Line 3"):
        read(text + f"0{other}5;0\n")


def test_one_column():
    assert read("0.5\n\n2\n", 1) == read("x\n0,5\n2\n", 1) == [[0.5], [2]]
    assert read("a,0.5\nx,2\n", 1) == read("0,5\n2\n", 1, decimal=",") == [[0.5], [2]]
    with pytest.raises(dm.Error, match=r"Line 1 .*--decimal comma"):
        read("0,5\n0,25\n", 1)


def test_padding_is_told_from_ids():
    assert read("0.5,0.25,0\n0.1,0.2,0\n") == [[0.5, 0.25, 0], [0.1, 0.2, 0]]
    with pytest.raises(dm.Error, match="--columns"):
        read("1,0.25,0\n2,0.5,0\n")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,y\n0,5,0,25\n", "Line 2.* 4 fields"),
        ("x y T\n1 2 3\n2 3\n", "Line 3.* 2 fields"),
        ("id,x,y,T\n1,2,3,4\n2,3,4\n", "Line 3.* 3 fields"),
        ("x,y\n1,2\n\n# c\n3,\n", "Line 5, column 2 is empty"),
        ('n,x,y\n"a\nb",1,2\nc,3,4o\n', "Line 4, column 3 has '4o'"),
        ("0.1x,0.2y\n1,2\n", "Line 1, column 1"),
        ("NA,NA\n1,2\n", "Line 1, column 1"),
        ("x,y\n(0.5),(0.25)\n", "Line 2, column 1"),
        ("x,y\n#N/A,1\n", "Line 2, column 1"),
        ("x,y\n1_0,1\n", "Line 2, column 1"),
        ("x,y\n10²,1\n", "Line 2, column 1"),
        ("x;y\n0.5;1\n0,5;1\n", "Line 2.*line 3.*mixed"),
        ('x,y,n\n1,2,a\n1,2,"b\n3,4,c\n', "Line 3 is not CSV"),
        ("n,x,y\n#1,1,2\n", "Line 2.*comment"),
        ("a,1,2\nn,x,y\nb,3,4\n", "Line 1 may be a title or a point"),
        ("1,2\nx,y\n3,4\n", "Line 2, column 1"),
        ("n,x,y\na,1,2\nTotal,1,2\n", "Line 3.*no point"),
        ("x\ty\tT\n1.234\t2\t0,5\n", "Line 2, column 1 .*--decimal"),
        ("x,u\n1,2\n", "Line 1.*--columns"),
        ("x,y,Points:0,Points:1\n1,2,3,4\n", "Line 1.*--columns"),
        ("1\n2\n", "Line 1 has numbers in 1 of"),
        ("", "no points"),
        ("only words\n", "no points"),
        (b"PK\x03\x04\x14\0", "workbook"),
        (bytes(range(256)), "binary"),
        ("x,y\n1,2\n".encode("utf-16")[:-1], "damaged UTF-16"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(dm.Error, match=words):
        read(text)


def test_lines_are_counted_across_chunks():
    with pytest.raises(dm.Error, match="Line 2002, column 2"):
        read("x,y\n" + "1,2\n\n" * 1000 + "1,two\n")


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False)] * 2), min_size=1, max_size=5),
    st.sampled_from([",.", "\t.", " .", ";.", ";,", "\t,", "|,", " ,"]),
    st.sampled_from([["y", "x"], ["label", "x", "y"]]),
)
def test_floats_come_back_exactly(points, marks, names):
    separator, decimal = marks
    rows = [{"x": f"{x:.17e}", "y": f"{y:.17e}", "label": "a"} for x, y in points]
    lines = [names] + [[row[name].replace(".", decimal) for name in names] for row in rows]
    assert read("\n".join(map(separator.join, lines))) == list(map(list, points))


@pytest.mark.parametrize("dim", [1, 2])
def test_any_text_gives_points_or_an_error(dim, rng):
    pieces = [*'xyz015.,,;\t "#-\n\n\n', "sep=", "1,2\n", "x,y\n", " # "]
    for _ in range(1500):
        try:
            points = read("".join(rng.choice(pieces, rng.integers(12))), dim)
        except dm.Error:
            continue
        assert all(dim <= len(point) <= 3 for point in points)
