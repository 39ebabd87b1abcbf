"""The quickstart's reader, on files as people and spreadsheets write them."""

import gzip
import runpy
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

EXAMPLES = Path(__file__).parents[2] / "examples"
READER = runpy.run_path(str(EXAMPLES / "read_table.py"))
ROWS = [f"{i}.5,{['blé', 'red'][i % 2]},{'' if i == 3 else i},{2 * i}.25" for i in range(60)]
TEXT = "\n".join(["size,colour,age,price", *ROWS, "1,red,1,"])


def read(path):
    _, X, y = READER["read_or_exit"](path)
    return READER["as_numbers"](X), y


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        gzip.compress(TEXT.encode(), mtime=0),
        TEXT.replace(",", ";").replace(".", ",").encode(),
        TEXT.replace(",", "\t").replace("\n", "\r\n\r\n").encode(),
        TEXT.replace(",,", ",NA,").replace("red", '"red, dark"').replace(",", ", ").encode(),
        TEXT.replace("\n", ",\n").encode() + b",",
        "\n".join(ROWS).encode(),
        f"A title\nExported,today\n\n{TEXT}".encode(),
        f"A title,,,\nExported,today,,\n{TEXT}".encode(),
        f"sep=;\n{TEXT.replace(',', ';')}".encode(),
        TEXT.replace("price\n", "price\nm,,years,EUR\n").encode(),
        f"{TEXT}\nTotal,,1768,3555".encode(),
        f"{TEXT}\n1801,,1768,3555.0".encode(),
        f"{TEXT}\n,,,3555".encode(),
    ],
    ids=range(17),
)
def test_every_spelling_gives_the_same_table(tmp_path, data):
    (tmp_path / "table").write_bytes(data)
    X, y = read(tmp_path / "table")
    i = np.arange(60)
    assert_array_equal(X, np.c_[i + 0.5, i % 2, np.where(i == 3, np.nan, i)])
    assert_array_equal(y, 2 * i + 0.25)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "No such file"),
        ("", "two or more columns"),
        ("PK\0\0", "not plain text"),
        ("A title\n" + "\n".join(ROWS), "line 1 is neither a header nor a title"),
        (TEXT + "\nThe end", "line 63 has 1 cell"),
        ("a;b\n" + "333;1\n1.350;2\n" * 30, "line 3 has '1.350' .* thousands"),
        ("a\tb\n" + "333\t1\n1,350\t2\n" * 30, "line 3 has '1,350' .* thousands"),
        (TEXT.replace("7.5", "7.5 kg", 1), "line 9 has '7.5 kg' in the numeric column 'size'"),
        (TEXT.replace("7.5", "1e99", 1), "too large"),
        (TEXT[: TEXT.index("\n9.5")], "needs 40 rows"),
        ("size,colour,price\n", "only 1 line"),
        ("\n".join(f"{i},name {i}" for i in range(60)), "must hold numbers, or"),
    ],
    ids=range(12),
)
def test_what_cannot_be_read_is_named_in_one_line(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "table").write_text(text, encoding="utf-8")
    with pytest.raises(SystemExit, match=f"^Cannot use .*{cause}[^\n]*$"):
        read(tmp_path / "table")


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("333;0,5\n1.350;2\n", [333, 1350]),
        ("333;0.5\n1.350;2\n", [333, 1.35]),
        ("333\t0.5\n1,350\t2\n", [333, 1350]),
        ("333;1\n1.350,5;2\n", [333, 1350.5]),
        ("0.333;0,5\n1.350;2\n", [0.333, 1.35]),
        ("333,1\n1.350,2\n", [333, 1.35]),
    ],
)
def test_other_cells_tell_thousands_from_decimals(tmp_path, rows, expected):
    (tmp_path / "table").write_text(30 * rows)
    assert read(tmp_path / "table")[0][:2, 0].tolist() == expected


@pytest.mark.parametrize(
    "times", [("18.00.00", "00.30.36"), ("18:00:00", "0:30:36"), ("6:00 PM", "12:30:36,0 am")]
)
@pytest.mark.parametrize("date", ["10/03/2004", "10.03.04"])
def test_times_of_day_are_hours(tmp_path, times, date, capsys):
    text = "Date;Time;CO;;\n" + "".join(f"{date};{time};2,6;;\n" for time in times * 30) + ";;;;\n"
    (tmp_path / "table").write_text(text)
    X, y = read(tmp_path / "table")
    assert (X[:2].tolist(), y[0]) == ([[0, 18], [0, 0.51]], 2.6)
    (tmp_path / "table").write_text(text.replace(times[1], "closed", 1))
    assert_array_equal(read(tmp_path / "table")[0][:4, 1], [18, np.nan, 18, 0.51])
    assert "1 other cell(s) count as missing, as 'closed' in line 3" in capsys.readouterr().out


@pytest.mark.parametrize(
    "cells",
    [
        ("01.02.23", "01.13.23", "12.31.23"),
        ("01.02.23", "02.02.23", "unknown"),
        ("1.10.12", "2.00.00", "2.11.30"),
        ("10.10.10.1", "10.10.10.12", "10.100.200.5"),
        ("1:02:03", "22:30", "23:59"),
        ("05:10", "12:30", "45:10"),
    ],
)
def test_what_only_looks_like_a_time_is_a_category(tmp_path, cells, capsys):
    (tmp_path / "table").write_text("a;y\n" + "".join(f"{cell};1,5\n" for cell in cells * 20))
    X, y = read(tmp_path / "table")
    assert (X[:3, 0].tolist(), y[0]) == ([0, 1, 2], 1.5)
    assert "Read as categories: ['a']" in capsys.readouterr().out


@pytest.mark.parametrize(("space", "encoding"), [("\xa0", "cp1252"), ("\u202f", "utf-8")])
def test_thousands_set_off_by_a_no_break_space(tmp_path, space, encoding):
    (tmp_path / "table").write_text(f"1{space}234,5;12{space}000\n999;3\n" * 30, encoding)
    X, y = read(tmp_path / "table")
    assert (X[:2, 0].tolist(), y[:2].tolist()) == ([1234.5, 999], [12000, 3])


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%Y", "%d/%m/%y", '"%b %d, %Y"'],
)
def test_dates_and_text_stay_what_they_are(tmp_path, spelling):
    days = [datetime(2023, 1, 1) + timedelta(days=9 * i) for i in range(60)]
    rows = [f"{day:{spelling}},Red,{i}" for i, day in enumerate(days)]
    (tmp_path / "table").write_text("\n".join(["sold,colour,y", *rows, ",,1", "soon,,2"]))
    names, X, _ = READER["read_or_exit"](tmp_path / "table")
    assert names == ["sold", "colour"]
    assert X.tolist() == [[day, "red"] for day in days] + [[None, None]] * 2


def test_dates_that_leave_the_month_in_doubt_are_text(tmp_path, capsys):
    (tmp_path / "table").write_text("sold,y\n" + "01/02/2023,1\n03/04/2023,2\n" * 30)
    assert READER["read_or_exit"](tmp_path / "table")[1][0, 0] == "01/02/2023"
    assert "may have the day or the month first" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("target", "line"), [("{}", "Test MSE, clean"), ("class {}", "Brier")])
def test_the_quickstart_runs_on_such_a_file(tmp_path, target, line):
    rows = [f"{row};{target.format(i % 3)}".replace(",", ";") for i, row in enumerate(ROWS)]
    (tmp_path / "table").write_text("\n".join(rows), encoding="utf-8")
    command = [sys.executable, EXAMPLES / "quickstart.py", tmp_path / "table"]
    assert line in subprocess.check_output(command, text=True)
