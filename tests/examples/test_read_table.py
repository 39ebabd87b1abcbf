"""The quickstart's reader, on files as people and spreadsheets write them."""

import gzip
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

EXAMPLES = Path(__file__).parents[2] / "examples"
QUICKSTART = runpy.run_path(str(EXAMPLES / "quickstart.py"))
ROWS = [f"{i}.5,{['blé', 'red'][i % 2]},{'' if i == 3 else i},{2 * i}.25" for i in range(60)]
TEXT = "\n".join(["size,colour,age,price", *ROWS, "1,red,1,"])


@pytest.fixture(autouse=True)
def _beside_the_quickstart(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)


def read(path, target=None):
    table = QUICKSTART["read_or_exit"](path, target)
    return table.numbers, table.y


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
        ("PK\0\0", "two or more columns"),
        ("A title\n" + "\n".join(ROWS), "line 1 is neither a header nor a title"),
        (TEXT.replace("\n7.5,", '\n7.5,"'), "quotation mark is not closed"),
        (TEXT + "\nThe end", "line 63 has 1 cell"),
        (TEXT[: TEXT.index("\n9.5")], "needs 40 rows"),
        ("size,colour,price\n", "only 1 line"),
        ("\n".join(f"{i},name {i}" for i in range(60)), "must hold numbers, or"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_is_named_in_one_line(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "table").write_text(text, encoding="utf-8")
    with pytest.raises(SystemExit, match=f"^Cannot use .*{cause}[^\n]*$"):
        read(tmp_path / "table")


def test_the_target_is_read_as_the_features_are(tmp_path, capsys):
    prices = [f'"{i},25,000"' if i % 10 else "Ask For Price" for i in range(1, 61)]
    rows = [f'{price},"{i},000 kms",{i % 28 + 1}/12/2020' for i, price in enumerate(prices, 1)]
    (tmp_path / "cars").write_text("\n".join(["Price,driven,sold", *rows]))
    X, y = read(tmp_path / "cars", "Price")
    kept = np.flatnonzero(np.arange(61) % 10)
    assert_array_equal(y, 100_000 * kept + 25_000)
    assert_array_equal(X[:, 0], 1000 * kept)
    printed = capsys.readouterr().out
    assert "Left out 6 row(s) without a target" in printed
    assert "Read as date: sold" in printed
    with pytest.raises(SystemExit, match=r"--target must be one of \['Price', .*got 'cost'"):
        read(tmp_path / "cars", "cost")
    with pytest.raises(SystemExit, match="'sold', must hold numbers"):
        read(tmp_path / "cars")


def test_a_doubt_is_told_by_the_columns_name(tmp_path):
    (tmp_path / "table").write_text("sold,y\n" + "01/02/2023,1\n03/04/2023,2\n" * 30)
    with pytest.raises(SystemExit, match=r"column 'sold'.*may have the"):
        read(tmp_path / "table")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
def test_accents_are_kept_beside_one_bad_byte(tmp_path, encoding):
    data = TEXT.replace("size", "größe").encode(encoding)
    (tmp_path / "table").write_bytes(data.replace(b"red", b"r\xe9d", 1))
    table = QUICKSTART["read_or_exit"](tmp_path / "table")
    assert table.columns[0] == "größe"
    assert set(table.cells[2:, 1]) == {"blé", "red"}


def test_a_very_long_cell_is_read(tmp_path):
    (tmp_path / "table").write_text(TEXT.replace("red", "r" * 200_000, 1), encoding="utf-8")
    assert len(read(tmp_path / "table")[1]) == 60


@pytest.mark.slow
@pytest.mark.parametrize(("target", "line"), [("{}", "Test MSE, clean"), ("class {}", "Brier")])
def test_the_quickstart_runs_on_such_a_file(tmp_path, target, line):
    rows = [f"{row};{target.format(i % 3)}".replace(",", ";") for i, row in enumerate(ROWS)]
    (tmp_path / "table").write_text("\n".join(rows), encoding="utf-8")
    command = [sys.executable, EXAMPLES / "quickstart.py", tmp_path / "table"]
    assert line in subprocess.check_output(command, text=True)
