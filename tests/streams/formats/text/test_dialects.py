import gzip

import numpy as np
import pytest

from tests.streams.support import read, refusal

CLEAN = "t,x,y\n0.0,1.5,-2\n0.5,2.25,1234.5\n1.0,-0.75,4\n1.5,3.5,0.125\n"
BODY = CLEAN.split("\n", 1)[1]
X = [[1.5, -2], [2.25, 1234.5], [-0.75, 4], [3.5, 0.125]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   ").replace("\n", "\n  "),
    "spaces and tabs": CLEAN.replace(",", " \t\t"),
    "padded": CLEAN.replace(",", " , "),
    "quoted": '"' + CLEAN.replace(",", '", "').replace("\n", '"\n"')[:-1],
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Meßreihe für März\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "decimal commas": GERMAN,
    "decimal commas, spaces": GERMAN.replace(";", " "),
    "decimal commas, quoted": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran exponent": CLEAN.replace("2.25", "0.225D+01"),
    "title": "Run 12, bead 3\n\n" + CLEAN,
    "padded title": "Run 12,,\n,,\n" + CLEAN,
    "details": "Device,QPD\nRate,2\nDate,2024-01-31\n" + CLEAN,
    "declared separator": "sep=;\n" + GERMAN,
    "comments": "# a, b, c\n% more\n" + CLEAN.replace("1.0,", "#0.75,9,9\n1.0,"),
    "commented header": "# t,x,y\n" + BODY,
    "numpy header": "# t x y\n" + BODY.replace(",", " "),
    "no header": BODY,
    "units": "t,x,y\ns,µm,µm\n" + BODY,
    "odd units": "t,x,y\nticks,furlong,chain\n" + BODY,
    "group names": ",position,\nt,x,y\n" + BODY,
    "underlined": "t   x   y\n--- --- ---\n" + BODY.replace(",", " "),
    "names with spaces": "Time (s) x (um) y (um)\n" + BODY.replace(",", " "),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n \n"),
    "empty rows": CLEAN.replace("1.0,", ",,\n1.0,") + ",,\n,,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the rows only": "t,x,y\n" + BODY.replace("\n", ",\n"),
    "header twice": CLEAN.replace("1.0,", "t,x,y\n1.0,"),
    "totals": CLEAN + "Total,6.5,1236.625\n",
    "pandas index": "," + CLEAN[:6] + "".join(f"{i},{line}\n" for i, line in enumerate(BODY.split())),
    "R row names": '"t" "x" "y"\n'
    + "".join(f'"{i}" {line.replace(",", " ")}\n' for i, line in enumerate(BODY.split(), 1)),
    "text column": CLEAN.replace("\n", ',"fine, thanks"\n').replace('"fine, thanks"', "note", 1),
    "plumed": "#! FIELDS time x y\n#! SET min_x -pi\n" + BODY.replace(",", " "),
    "gromacs": '# made\n@ xaxis label "Time (ps)"\n@ s0 legend "x"\n@ s1 legend "y"\n'
    + BODY.replace(",", " ")
    + "&\n",
    "json": "".join('{{"t": {}, "x": {}, "y": {}}}\n'.format(*line.split(",")) for line in BODY.split()),
    "nested json": "".join(
        '{{"t": {}, "p": [{}, "{}"]}}\n'.format(*line.split(",")) for line in BODY.split()
    ),
    "json arrays": "".join(f"[{line}]\n" for line in BODY.split()),
}


@pytest.mark.parametrize("name", SAME)
def test_dialect_gives_the_clean_result(tmp_path, name):
    x, t, report = read(tmp_path, SAME[name])
    assert x.tolist() == X
    assert t.tolist() == [0, 0.5, 1, 1.5]
    assert (report.rows, report.step) == (4, 0.5)


@pytest.mark.parametrize("columns", ["Y,x", ["y", "X (µm)"], [2, 1], "2, 1"])
def test_columns_by_name_in_any_case_or_by_position(tmp_path, columns):
    x, _, report = read(tmp_path, "T, x (µm), y\n" + BODY, columns=columns, time="t")
    assert x.tolist() == [row[::-1] for row in X]
    assert report.columns == ("y", "x (µm)")


@pytest.mark.parametrize("word", ["", ".", "NA", "NaN", "nan", "null", "#N/A", " n/a ", "#DIV/0!"])
@pytest.mark.parametrize("row", [0, 2])
def test_missing_values_are_nan_and_time_advances(tmp_path, word, row):
    cells = ["1.5", "2.25", "-0.75", "3.5"]
    cells[row] = word
    x, t, report = read(
        tmp_path, "x,y\n" + "".join(f"{cell},{k * k}\n" for k, cell in enumerate(cells)), dt=2
    )
    assert np.isnan(x).nonzero() == ([row], [0])
    assert t.tolist() == [0, 2, 4, 6]
    assert (report.rows, report.skipped) == (3, {"missing value": 1})


def test_own_missing_values(tmp_path):
    text = "x\n1.5\n-999.0\nerr\n2\n"
    assert "line 4" in refusal(tmp_path, text, dt=1)
    x, *_ = read(tmp_path, text, dt=1, missing="-999,ERR")
    np.testing.assert_array_equal(x[:, 0], [1.5, np.nan, np.nan, 2])
    assert "--missing=-999" in read(tmp_path, "x\n1\n-999\n2\n", dt=1)[2].warnings[0]


@pytest.mark.parametrize(
    "text", ["x\n1,5\n-2,25\n3,125\n", "1,5\n-2,25\n3,125\n-0,5\n", "1,5\n-2,25\n3,125\n7,05\n"]
)
def test_one_column_with_decimal_commas(tmp_path, text):
    assert read(tmp_path, text, dt=1)[0][:3].tolist() == [[1.5], [-2.25], [3.125]]


@pytest.mark.parametrize(
    ("text", "flag", "options", "first"),
    [
        ("1,5\n7,25\n3,12\n", "--decimal", {"decimal": ","}, [1.5]),
        ("1,5\n7,25\n3,12\n", "--delimiter", {"delimiter": ","}, [1, 5]),
        ("x;y\n1,500;2\n7,250;9\n", "--decimal", {"decimal": "."}, [1500, 2]),
        ("x;y\n1.500;2,5\n7.250;9,5\n", "--decimal", {"decimal": ","}, [1500, 2.5]),
        ("x;y\n1.500;2\n987;9\n", "--decimal", {"decimal": ","}, [1500, 2]),
        ("Rate,9\nname,x\na,1.5\nb,2\nc,1\n", "--header", {"header": 2}, [1.5]),
        ("a,b\n1.5,2,3\n4.5,1,2\n", "--header 0", {"header": 0}, [1.5, 2, 3]),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(tmp_path, text, flag, options, first):
    assert flag in refusal(tmp_path, text, dt=1)
    assert read(tmp_path, text, dt=1, **options)[0][0].tolist() == first


def test_header_line_can_be_given(tmp_path):
    x, _, report = read(tmp_path, "7,8\n400,500\n1.5,2\n0.5,3\n", header=2, dt=1)
    assert (x.tolist(), report.columns) == ([[1.5, 2], [0.5, 3]], ("400", "500"))


def test_other_code_page(tmp_path):
    content = "t,сила\n0,1.5\n1,2.5\n".encode("cp1251")
    assert "--encoding" in refusal(tmp_path, content, columns="сила")
    assert read(tmp_path, content, encoding="cp1251")[2].columns == ("сила",)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("", {}, "no rows"),
        ("t,x\n", {}, "no rows"),
        ("x\n1.5\n2.5\n", {}, "--dt"),
        ("0,1.5\n1,2.5\n2,0.5\n3,1.5\n", {}, "--dt"),
        (CLEAN, {"columns": "z"}, "t, x, y"),
        (CLEAN.replace("y", "x"), {"columns": "x"}, "a position instead"),
        ('"t (s),x,y\n' + BODY, {}, "leaves a quote open"),
        (CLEAN, {"columns": "x,x"}, "twice"),
        (CLEAN, {"columns": "t", "time": "t"}, "cannot also be fitted"),
        (CLEAN, {"time": "t", "dt": 1}, "only one"),
        (CLEAN, {"dt": 0}, "--dt must be"),
        (CLEAN, {"dt": float("nan")}, "--dt must be"),
        (CLEAN, {"transform": "exp"}, "--transform must be"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        (CLEAN, {"timezone": "Mars/Olympus"}, "--timezone"),
        (CLEAN, {"transform": "log"}, "no logarithm"),
        (CLEAN.replace("1.5,-2", "about 1.5,-2"), {}, "line 2, column 'x'"),
        (CLEAN.replace("2.25", "inf"), {}, "line 3, column 'x'"),
        (CLEAN.replace("2.25", '"2.25'), {}, "line 3"),
        ("t,x\n0,1.5 kg\n1,2.5 kg\n", {}, "'1.5 kg' is not a number"),
        ('[{"t": 0, "x": 1}]', {}, "JSON Lines"),
        (bytes(range(256)) * 8, {}, "not text"),
        (b"\x0e\x03\x13\x01", {}, "HDF4"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "cut short"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, content, options, words):
    assert words in refusal(tmp_path, content, **options)


def test_names_lose_their_control_characters(tmp_path):
    _, _, report = read(tmp_path, "t,\x1b[31mred\x07\u202e\n0,1\n1,3\n")
    assert report.columns == ("[31mred",)


def test_limits(tmp_path):
    assert "limit of 1 MiB" in refusal(tmp_path, gzip.compress(b"1" * (20 << 20)), dt=1)
    assert "line 6 is longer" in refusal(tmp_path, CLEAN + "1" * (2 << 20) + "\n")
    assert "10,000 columns" in refusal(tmp_path, ("1.5," * 10_000 + "2\n") * 3, dt=1)
    assert "10,000 columns" in refusal(tmp_path, f"{list(range(10_001))}\n", dt=1)


def test_log_and_increments(tmp_path):
    x, *_ = read(tmp_path, "x\n1\n10\n4\n", dt=1, transform="log")
    np.testing.assert_array_equal(x[:, 0], np.log([1, 10, 4]))
    x, t, _ = read(tmp_path, "dx\n1\n-3\n0.5\n", dt=2, increments=True)
    assert (x[:, 0].tolist(), t.tolist()) == ([0, 1, -2, -1.5], [0, 2, 4, 6])
    x, t, _ = read(tmp_path, "t,dx\n2,1\n4,-3\n6,0.5\n", increments=True)
    assert (x[:, 0].tolist(), t.tolist()) == ([0, 1, -2, -1.5], [0, 2, 4, 6])
    assert "unknown amount" in read(tmp_path, "dx\n1\nNA\n2\n", dt=1, increments=True)[2].warnings[0]


def test_report_says_what_was_read(tmp_path):
    times = [*range(20), *range(100, 120)]
    text = "time_ms,x,note\n" + "".join(f"{t},{'' if t == 3 else t % 7},ok\n" for t in times) + ",4,late\n"
    report = read(tmp_path, text)[2]
    assert report.to_dict() | {"source": "", "notes": []} == {
        "source": "",
        "format": "comma-separated text",
        "columns": ["x"],
        "time": "time_ms",
        "time_kind": "numbers",
        "step": 1.0,
        "time_unit": "ms",
        "rows": 39,
        "skipped": {"missing value": 1, "no time": 1},
        "outages": 1,
        "notes": [],
        "warnings": [],
        "inputs": [],
        "origin": None,
        "utc_offset": None,
        "errors": [],
    }
    assert "39 used, 2 skipped (1 missing value, 1 no time), 1 outage" in str(report)
    assert "as text: note" in str(report)


@pytest.mark.parametrize(
    ("head", "row", "options", "columns"),
    [
        (
            '"TOA5","hill","CR1000","1"\n"TIMESTAMP","RECORD","AirT"\n"TS","RN","Deg C"\n"","","Avg"\n',
            '"2024-01-01 00:00:{k:02}",5{k:02},{x}',
            {},
            ("AirT",),
        ),
        (
            "Delta_X\t1\t\n***End_of_Header***\t\t\nX_Value\tVolts\tComment\n",
            "{k}.0\t{x}",
            {"time": 0},
            ("Volts",),
        ),
        (
            "POSITION_X,POSITION_T\nX,T\nX,T\n(micron),(sec)\n",
            "{x},{k}",
            {"columns": "POSITION_X", "time": "POSITION_T"},
            ("POSITION_X",),
        ),
    ],
    ids=["Campbell", "LabVIEW", "TrackMate"],
)
def test_the_names_are_found_in_an_instruments_export(tmp_path, head, row, options, columns):
    values = [k * k % 7 + 0.5 for k in range(40)]
    x, t, report = read(
        tmp_path, head + "".join(row.format(k=k, x=v) + "\n" for k, v in enumerate(values)), **options
    )
    assert (report.columns, x[:, 0].tolist(), t.tolist()) == (columns, values, list(range(40)))
