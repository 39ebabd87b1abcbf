"""Find the separator and the header of a CSV file. Its cells stay text."""

import csv
import gzip
import io
import re

import numpy as np
from charset_normalizer import from_bytes
from clevercsv import Detector
from ftfy import fix_text

# What spreadsheets write. Among all code pages, a few accents are too little to go by.
ENCODINGS = ["utf_8", "utf_16", "cp1252", "latin_1"]
TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


def read_table(data):
    """Take the file's bytes. Give the columns' names, and an array of the cells below them."""
    lines, rows = zip(*split_rows(decode(data)), strict=True)
    if len(rows) < 3:
        raise ValueError(f"it has only {len(rows)} line(s).")
    columns = [column for column in zip(*rows, strict=True) if any(column)]
    has_header = starts_with_names(columns)
    names = [column[0] if has_header else str(number) for number, column in enumerate(columns, 1)]
    start, stop = int(has_header), len(lines)
    if has_header and starts_with_units([column[1:] for column in columns]):
        print(f"Skipped line {lines[1]}, which holds units.")
        start += 1
    if any(TOTAL.fullmatch(c[-1]) and c[-1] not in c[start:-1] for c in columns):
        print(f"Skipped line {lines[-1]}, which holds totals.")
        stop -= 1
    return names, np.array(columns, dtype=object).T[start:stop]


def decode(data):
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    found = from_bytes(data, cp_isolation=ENCODINGS, threshold=np.inf).best()
    # UTF-8 with one bad byte is taken for a code page, and this puts its accents right.
    return fix_text(str(found), unescape_html=False, uncurl_quotes=False)


def split_rows(text):
    """Give the rows that are not blank with their line numbers."""
    dialect = Detector().detect(text[:10_000], delimiters=list(",;\t|"))
    delimiter = getattr(dialect, "delimiter", "") or ","
    csv.field_size_limit(len(text) + 1)
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        stripped = ([cell.strip() for cell in row] for row in reader)
        table = [(reader.line_num, row) for row in stripped if any(row)]
    except csv.Error as error:
        raise ValueError(
            f"a quotation mark is not closed, or stands within a cell ({error})."
        ) from error
    width = int(np.median([len(row) for _, row in table] or [0]))
    if width < 2:
        raise ValueError("it needs two or more columns, between commas, semicolons or tabs.")
    table = without_titles(table, width)
    for line, row in table:
        if len(row) != width:
            raise ValueError(f"line {line} has {len(row)} cell(s), where most lines have {width}.")
    return table


def without_titles(table, width):
    """Drop the short rows above the header: a title, notes, or Excel's "sep=;"."""
    filled = [sum(map(bool, row)) for _, row in table]
    most = min(2, np.median(filled) - 1)  # a spreadsheet pads them with empty cells
    start = next(
        (i for i, (_, row) in enumerate(table) if len(row) == width and filled[i] > most), 0
    )
    if start and starts_with_names(list(zip(*(row for _, row in table[start:]), strict=False))):
        print(f"Skipped {start} line(s) above the header.")
        return table[start:]
    if start and len(table[0][1]) != width:
        raise ValueError(
            f"line {table[0][0]} is neither a header nor a title above one. Delete it."
        )
    return table


def starts_with_names(columns):
    firsts = [column[0] for column in columns]
    if firsts == [str(number) for number in range(len(columns))]:  # as pandas writes an array
        return True
    # In a row of data, each cell is a number, a time or a category that comes again.
    return any(not has_digits_only(first) and first not in ("", *rest) for first, *rest in columns)


def has_digits_only(cell):
    """Tell whether it is a number, a date or their like, in any spelling."""
    return bool(
        re.search(r"\d", cell)
        and not re.search(r"[^\W\d]", re.sub(r"\d[eET]|[APap][Mm]$", "", cell))
    )


def starts_with_units(columns):
    """Tell whether the first row has words, and no number, in the columns of numbers."""
    numeric = [c for c in columns if 2 * sum(map(has_digits_only, c[1:])) > len(c)]
    firsts = [column[0] for column in numeric]
    has_words = any(
        cell.lower() not in ("", "na", "n/a", "nan", "null", "?", "-") for cell in firsts
    )
    # One word above one column of numbers may be a typing error in a row of data.
    is_new_text = all(c[0] == "" or c[0] not in c[1:] for c in columns if c not in numeric)
    return has_words and is_new_text and not any(map(has_digits_only, firsts))
