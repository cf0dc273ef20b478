import numpy as np
import pytest
from cases import box, poisson, train
from hypothesis import given
from hypothesis import strategies as st

import firedrake_enrich as fe
from firedrake_enrich.training.table import read_columns

# Not st.floats, which fails once one of Firedrake's kernels has switched subnormal numbers off.
numbers = st.builds(
    lambda digits, power: float(f"{digits}e{power}"), st.integers(-(10**17), 10**17), st.integers(-40, 20)
)


@given(
    st.lists(st.tuples(numbers, numbers), max_size=5),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("  ", "."), ("|", "."), (", ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "Mesures à 20 °C, x en m", "sep=;"]),
    st.sampled_from([str, str.upper, '"{}"'.format]),
)
def test_any_ordinary_spelling_gives_the_same_numbers(tmp_path_factory, rows, marks, encoding, newline, title, style):
    (separator, decimal), rows = marks, [(0.5, -1.25), *rows]
    cells = [
        ("u", "note", "x"),
        *((repr(u).replace(".", decimal), "é", repr(x).replace(".", decimal)) for x, u in rows),
    ]
    path = tmp_path_factory.getbasetemp() / "data.csv"
    path.write_bytes(newline.join([title, *(separator.join(map(style, row)) for row in cells), ""]).encode(encoding))
    columns = read_columns(path, ["x", "u"])
    assert list(zip(columns["x"], columns["u"])) == rows


@pytest.mark.parametrize(
    "text, message",
    [
        ("title\nx,v\n1,2", r"line 2 lacks.*'u'"),
        ("x,u\n1,2\n0,5,3", "line 3 has 3 field"),
        ("x,u\n1,2\n\n3,n/a", "line 4: 'n/a' in column 'u'"),
        ("x,u\n# a comment\n#N/A,2", "line 3: '#N/A' in column 'x'"),
        ("x,u\n#DIV/0!,2", "line 2: '#DIV/0!'"),
        ("x,u\n1,", "line 2: '' in column 'u'"),
        ("x;u\n1;1,234", "line 2.*decimals or thousands"),
        ("x;u\n0,5;0,25\n0,1;1.234", "line 3.*decimal mark"),
        ("x,u,u\n1,2,3", "line 1.*ambiguous"),
        ("x,u\n", "no data"),
        ("x,u\n1,2\n2,301¹", "line 3: '301¹'"),
        ("x,u\n1,2\n2,1½", "line 3: '1½'"),
        ('x,u\n1,2\n"2,3\n4,5', "line 3.*quotes"),
        ('note,x,u\n"two\nlines",1,2\na,3,?', "line 4"),
        ("probe,x,u\na,1,2\nb,2,5\nmax,3,8", "line 4 is named like a summary"),
        ("probe,x,u\na,1,2\nb,3,6\nMean,2,4\nCV,0.7,0.7", "line 5 may be a summary"),
        ("x,u\n1,2\n2,4\n3,6\n6,12", "line 5 may be a summary"),
        ("PK\x03\x04\x14\x00", "workbook as CSV"),
    ],
)
def test_an_ambiguous_file_names_the_line_and_the_cause(text, message, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(ValueError, match=f"data.csv.*{message}"):
        read_columns(tmp_path / "data.csv", ["x", "u"])


def test_columns_become_data(tmp_path):
    problem, _ = poisson(box("triangle", 2))
    (tmp_path / "data.csv").write_text("K;T [K];y;x;du_dy;du_dx\n3;300,500;2;1;7;6\n")
    data = fe.Data.from_csv(tmp_path / "data.csv", problem, columns={"u": "T [K]"}, decimal=",")
    points = data.points(problem)
    assert np.hstack([points.x, points.mu, points.values]).tolist() == [[1, 2, 3, 300.5, 6, 7]]
    (tmp_path / "data.csv").write_text("k,u,y,x,du_dx\n3,1,2,1,7\n")
    with pytest.raises(ValueError, match="du_dy"):
        fe.Data.from_csv(tmp_path / "data.csv", problem)


TABLE = np.array([[0.25, 1018.25], [0.5, -2.5], [0.75, 3], [1, 4]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("header", ["x u", "x,u", "x, u", "x\tu", "the values of u along x\nx u", "x u\nm K"])
@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ", "])
@pytest.mark.parametrize("number", ["%.18e", "%10.4f"])
def test_tables_as_numpy_writes_them(header, delimiter, number, tmp_path):
    np.savetxt(tmp_path / "data.txt", TABLE, number, delimiter, header=header, footer="4 rows, made by a script")
    assert np.array_equal(list(read_columns(tmp_path / "data.txt", ["x", "u"]).values()), TABLE.T)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "x;u\n[m];[°C]\n0,25;1.018,25\n0,5;-2,5\n0,75;3\n1;4",
        'x,u\n-,1/s\n0.25,"1,018.25"\n0.5,-2.5\n0.75,3\n1,4',
        "x;u\n0,25;1\u202f018,25\n0,5;-2,5\n0,75;3\n1;4",
        "x\tu\n0.25\t1'018.25\n0.5\t-2.5\n0.75\t3\n1\t4",
    ],
)
def test_units_and_thousands_separators(text, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    assert np.array_equal(list(read_columns(tmp_path / "data.csv", ["x", "u"]).values()), TABLE.T)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "x,u\n2.5×10⁻¹,1018.25\n0.5,−2.5\n0.75,3\n10⁰,４",
        'x,u,note\n0.25,1018.25,steady\n0.5,-2.5,"\n0.75,3,"\n1,4,"',
        'x,u,note\n0.25,1018.25,"open\n0.5,-2.5,\n0.75,3,\n1,4,',
        'The 5" pipe, "as built\nx,u,note\n0.25,1018.25,"two\nlines"\n0.5,-2.5,\n0.75,3,\n1,4,',
    ],
)
def test_typed_powers_and_stray_quotes(text, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    assert np.array_equal(list(read_columns(tmp_path / "data.csv", ["x", "u"]).values()), TABLE.T)


@pytest.mark.parametrize(
    "last",
    [
        "Mean,0.625,255.69\nStd dev,0.32,508",
        "Total,,1022.75",
        ",2.5,1022.75",
        "Mean,0.625,255.69",
        ",Summe:,1022.75",
        "End of data",
    ],
)
def test_totals_and_footers_are_left_out_with_a_warning(last, tmp_path):
    (tmp_path / "data.csv").write_text("probe,x,u\n" + "".join(f"a,{x},{u}\n" for x, u in TABLE) + last)
    with pytest.warns(UserWarning, match="line 6.*left out"):
        assert np.array_equal(list(read_columns(tmp_path / "data.csv", ["x", "u"]).values()), TABLE.T)


@pytest.mark.mpi
def test_data_outside_the_mesh():
    problem, x = poisson(box("interval", 8))[0], np.linspace(0, 1, 9)
    with pytest.raises(ValueError, match="8 of the 9 data points lie outside the mesh.*units"):
        train(problem, iterations=0, data=fe.Data(1000 * x, x, {"k": 3}))
    with pytest.warns(UserWarning, match="next to the origin"):
        train(problem, iterations=0, data=fe.Data(x / 1000, x, {"k": 3}))
    with pytest.warns(UserWarning, match="row 9, and are left out"):
        strayed = train(problem, iterations=2, data=fe.Data([*x, 4.5], [*x, 100], {"k": 3}))
    assert strayed.model.weights.equal(train(problem, iterations=2, data=fe.Data(x, x, {"k": 3})).model.weights)
