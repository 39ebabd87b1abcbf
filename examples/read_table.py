"""Read the quickstart's CSV file without pandas, or say in one line why it cannot be read."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zlib
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

FEWEST_ROWS, MOST_ROWS, MOST_CLASSES = 40, 1000, 50
MISSING = {"", "na", "n/a", "nan", "null", "none", "?", "-", "#n/a"}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
FRACTION = re.compile(r"[+-]?(?:\d*|\d{1,3}(?:[.,]\d{3})+)([.,])\d+(e[+-]?\d+)?", re.IGNORECASE)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
SPACED = re.compile(r"[+-]?\d{1,3}([\xa0\u202f\u2009]\d{3})+([.,]\d+)?")  # by a no-break space
TIME = re.compile(r"([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([ap]m)?", re.I)
CLOCK = re.compile(r"\d+(:\d\d){1,2}([.,]\d+)?")  # a time, or else a duration
DOTTED = re.compile(r"\d+(\.\d+){2,}")  # a date, a version, an IP address or a time
TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
DAYS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d/%m/%y",
    "%m/%d/%y",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%b %d, %Y",
    "%B %d, %Y",
)
CLOCKS = "", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"


def read_or_exit(path):
    """Give the features' names, their cells (numbers, text, dates or None) and the target."""
    try:
        return to_arrays(*split_rows(decode(Path(path).read_bytes())))
    except (OSError, EOFError, ValueError, csv.Error, zlib.error) as error:
        raise SystemExit(f"Cannot use {path}: {error}") from None


def as_numbers(X):
    """Give the cells as scikit-learn's forest needs them: text as codes, and dates as days."""
    numbers = np.full(X.shape, np.nan)
    for cells, target in zip(X.T, numbers.T, strict=True):
        rows = [row for row, cell in enumerate(cells) if cell is not None]
        values = cells[rows]
        if isinstance(values[0], str):
            values = np.unique(values, return_inverse=True)[1]
        elif isinstance(values[0], datetime):
            values = (values.astype("M8[s]") - np.datetime64("1970")) / np.timedelta64(1, "D")
        target[rows] = values
    return numbers


def decode(data):
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data:
        raise ValueError("it is not plain text. Save it as CSV, in UTF-8.")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")  # any code page will do, as text only names categories


def split_rows(text):
    """Give the delimiter, and the rows that are not blank with their line numbers."""

    def rows(delimiter):
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        stripped = ([tidied(cell) for cell in row] for row in reader)
        return [(reader.line_num, row) for row in stripped if any(row)]

    # The comma comes last, since beside another delimiter it may be a decimal comma.
    tables = {delimiter: rows(delimiter) for delimiter in ";\t|,"}
    delimiter = max(tables, key=lambda d: sum(len(row) > 1 for _, row in tables[d]))
    table = tables[delimiter]
    width = int(np.median([len(row) for _, row in table] or [0]))
    if width < 2:
        raise ValueError("it needs two or more columns, between commas, semicolons or tabs.")
    table = without_titles(table, width)
    for line, row in table:
        if len(row) != width:
            raise ValueError(f"line {line} has {len(row)} cell(s), where most lines have {width}.")
    return delimiter, table


def tidied(cell):
    cell = cell.strip()
    return "".join(cell.split()) if SPACED.fullmatch(cell) else cell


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


def decimal_mark(delimiter, cells):
    """Give the mark that these cells show to be the decimal one, or None if they do not."""
    plain = [cell for cell in cells if not (GROUPED.fullmatch(cell) or DOTTED.fullmatch(cell))]
    shown = {match[1] for cell in plain if (match := FRACTION.fullmatch(cell))}
    return shown.pop() if len(shown) == 1 else "." if delimiter == "," else None


def respelled(name, cells, lines, mark):
    """Write the numbers with a decimal point and no mark between the thousands."""
    if mark is None:
        for cell, line in zip(cells, lines, strict=True):
            if GROUPED.fullmatch(cell):
                raise ValueError(
                    f"line {line} has {cell!r} in the column {name!r}, where the mark may stand "
                    "for decimals or for thousands. Save the file without thousands separators, "
                    "or with commas between the columns."
                )
        return cells
    other = ",."[mark == ","]
    number = re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(\{other}\d{{3}})+)(\{mark}\d*)?(e[+-]?\d+)?", re.I
    )
    return [c.replace(other, "").replace(mark, ".") if number.fullmatch(c) else c for c in cells]


def to_arrays(delimiter, table):
    if len(table) < 3:
        raise ValueError(f"it has only {len(table)} line(s), and needs {FEWEST_ROWS} rows.")
    lines, rows = zip(*table, strict=True)
    columns = [column for column in zip(*rows, strict=True) if any(column)]
    has_header = starts_with_names(columns)
    names = [column[0] if has_header else number for number, column in enumerate(columns, 1)]
    start, stop = int(has_header), len(lines)
    if has_header and starts_with_units([column[1:] for column in columns]):
        print(f"Skipped line {lines[1]}, which holds units.")
        start += 1
    is_labelled = any(TOTAL.fullmatch(c[-1]) and c[-1] not in c[start:-1] for c in columns)
    stop -= is_labelled
    mark = decimal_mark(delimiter, [cell for column in columns for cell in column[start:stop]])
    parsed = [
        parse_column(name, column[start:stop], lines[start:stop], mark)
        for name, column in zip(names, columns, strict=True)
    ]
    if is_labelled or ends_with_sums(parsed):
        print(f"Skipped line {lines[-1]}, which holds totals.")
        parsed = parsed if is_labelled else [column[:-1] for column in parsed]
    *features, y = parsed
    if not features:
        raise ValueError("it needs a column of features before the target.")
    if text := [
        name for name, column in zip(names, [*features, y], strict=True) if is_text(column)
    ]:
        print(f"Read as categories: {text}")
    if dates := [name for name, column in zip(names, parsed, strict=True) if is_date(column)]:
        print(f"Read as dates: {dates}")
    if is_date(y):
        raise ValueError(
            f"the last column, {names[-1]!r}, must hold numbers or classes, not dates."
        )
    X = np.column_stack([as_cells(column) for column in features])
    print(f"The target is the last column, {names[-1]!r}.")
    X, y = usable_rows(X, y, names[-1])
    kept = np.flatnonzero(np.not_equal(X, None).any(axis=0))
    if not len(kept):
        raise ValueError("its features are all empty.")
    return [names[i] for i in kept], X[:, kept], y


def starts_with_names(columns):
    firsts = [column[0] for column in columns]
    if firsts == [str(number) for number in range(len(columns))]:  # as pandas writes an array
        return True
    # In a row of data, each cell is a number, a time or a category that comes again.
    return any(not has_digits_only(first) and first not in ("", *rest) for first, *rest in columns)


def has_digits_only(cell):
    """Tell whether it is a number, a time or their like, in any spelling."""
    return any(kind.fullmatch(cell) for kind in (NUMBER, FRACTION, TIME, CLOCK, DOTTED))


def starts_with_units(columns):
    """Tell whether the first row has words, and no number, in the columns of numbers."""
    numeric = [c for c in columns if 2 * sum(map(has_digits_only, c[1:])) > len(c)]
    firsts = [column[0] for column in numeric]
    has_words = any(cell.lower() not in MISSING for cell in firsts)
    # One word above one column of numbers may be a typing error in a row of data.
    is_new_text = all(c[0] == "" or c[0] not in c[1:] for c in columns if c not in numeric)
    return has_words and is_new_text and not any(map(has_digits_only, firsts))


def ends_with_sums(columns):
    """Tell whether most of the last row's numbers are the sums of those above, but for rounding."""
    filled = [c for c in columns if c.dtype == float and len(c) and abs(c[-1]) > 0]
    are_sums = [
        np.sum(np.abs(c[:-1]) > 0) > 2 and np.isclose(np.nansum(c[:-1]), c[-1], rtol=1e-3, atol=0)
        for c in filled
    ]
    return any(are_sums) and 2 * sum(are_sums) >= len(are_sums)


def parse_column(name, cells, lines, mark):
    """Give floats, dates, or else text with "" for a missing cell."""
    cells = ["" if cell.lower() in MISSING else cell for cell in cells]
    filled = list(filter(None, cells))
    if (dates := dates_of(name, cells)) is not None:
        return dates
    if times := times_of_day(name, cells):
        return hours(name, times, cells, lines)
    dotted = [cell for cell in filled if DOTTED.fullmatch(cell)]
    if 2 * len(dotted) > len(filled) and not all(map(GROUPED.fullmatch, dotted)):
        return np.array(cells)
    spelled = respelled(name, cells, lines, decimal_mark(None, cells) or mark)
    odd = [i for i, cell in enumerate(spelled) if cell and not NUMBER.fullmatch(cell)]
    if not odd:
        values = np.array([float(cell or "nan") for cell in spelled])
        if (np.abs(values) > 1e37).any():
            raise ValueError(f"column {name!r} has numbers too large for a tree.")
        return values
    looks_numeric = sum(bool(re.fullmatch(r"\W*\d[\d\s.,']*\W*", cell)) for cell in cells)
    if 2 * looks_numeric > len(filled):
        raise ValueError(
            f"line {lines[odd[0]]} has {cells[odd[0]]!r} in the numeric column {name!r}. Write a "
            "plain number, such as 1234.5, or leave the cell empty. Delete any row of notes or "
            "units."
        )
    return np.array([unicodedata.normalize("NFKC", cell).casefold() for cell in cells])


def dates_of(name, cells):
    """Give the dates, if one spelling fits nearly all cells and leaves no doubt about the month."""
    cells = [re.sub(r"(?<=\d)T(?=\d)", " ", cell) for cell in cells]
    distinct = sorted(set(filter(None, cells)))
    samples = [cell for cell in distinct[:: 1 + len(distinct) // 5] if re.search(r"\d", cell)]
    readings = []
    for day in DAYS:
        if any(parsed_date(cell, day) for cell in samples):
            readings.append({cell: parsed_date(cell, day) for cell in distinct})
    counts = [sum(bool(reading.get(cell)) for cell in cells) for reading in readings]
    if max(counts, default=0) <= 0.9 * sum(map(bool, cells)):
        return None
    best, *others = (r for r, count in zip(readings, counts, strict=True) if count == max(counts))
    if any(other != best for other in others):
        print(
            f"The dates in {name!r} may have the day or the month first. Write them as 2024-12-31."
        )
        return None
    if odd := [cell for cell in cells if cell and not best[cell]]:
        print(f"{len(odd)} cell(s) among the dates in {name!r} count as missing, as {odd[0]!r}.")
    return np.array([best.get(cell) for cell in cells], dtype="M8[us]")


def parsed_date(cell, day):
    """Give the moment, in UTC if it names a zone, or None."""
    for clock in CLOCKS[1:] if ":" in cell else CLOCKS[:1]:
        for zone in ("", "%z", " %Z") if clock else ("",):
            with suppress(ValueError):
                moment = datetime.strptime(cell, day + clock + zone)
                return (moment.astimezone(timezone.utc) if moment.tzinfo else moment).replace(
                    tzinfo=None
                )
    return None


def times_of_day(name, cells):
    """Give each cell's match of TIME, or None unless the column clearly holds times of day."""
    filled = list(filter(None, cells))
    triples = [cell for cell in filled if re.fullmatch(r"\d\d\.\d\d\.\d\d", cell)]
    # No date has a month of 00. Versions do, but are not written with two digits throughout.
    on_the_hour = sum(cell[3:5] == "00" for cell in triples)
    might_be_dates = all(1 <= int(cell[3:5]) <= 31 for cell in triples)
    if not might_be_dates and (2 * on_the_hour >= len(triples) or "time" in str(name).lower()):
        triples = set(triples)
        cells = [cell.replace(".", ":") if cell in triples else cell for cell in cells]
    matches = [TIME.fullmatch(cell) for cell in cells]
    times = list(filter(None, matches))
    others = [cell for cell, match in zip(cells, matches, strict=True) if not match]
    # Durations pass 24 minutes, or are written now as mm:ss and now as h:mm:ss.
    are_long = sum(bool(CLOCK.fullmatch(cell) or DOTTED.fullmatch(cell)) for cell in others) > 1
    are_mixed = len({match[3] is None for match in times if not match[4]}) > 1
    return matches if 2 * len(times) > len(filled) and not (are_long or are_mixed) else None


def hours(name, times, cells, lines):
    print(f"Read as times of day, in hours: {name!r}")
    odd = [i for i, cell in enumerate(cells) if cell and not times[i]]
    if odd:
        first = f"{cells[odd[0]]!r} in line {lines[odd[0]]}"
        print(f"  {len(odd)} other cell(s) count as missing, as {first}.")
    values = np.full(len(cells), np.nan)
    for i, match in enumerate(times):
        if match:
            hour, minute, second = (float(part.replace(",", ".")) for part in match.groups("0")[:3])
            if match[4]:
                hour = hour % 12 + 12 * (match[4].lower() == "pm")
            values[i] = hour + minute / 60 + second / 3600
    return values


def is_text(column):
    return column.dtype.kind == "U"


def is_date(column):
    return column.dtype.kind == "M"


def as_cells(column):
    return np.where(
        column == "" if is_text(column) else np.isnan(column), None, column.astype(object)
    )


def usable_rows(X, y, name):
    rows = np.flatnonzero(y != "" if is_text(y) else ~np.isnan(y))
    if len(rows) < FEWEST_ROWS:
        raise ValueError(f"it needs {FEWEST_ROWS} rows with a target, and has {len(rows)}.")
    if len(rows) < len(y):
        print(f"Left out {len(y) - len(rows)} row(s) without a target.")
    if len(rows) > MOST_ROWS:
        print(f"Using {MOST_ROWS:,} of {len(rows):,} rows, to stay quick.")
        rows = np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False)
    counts = np.unique(y[rows], return_counts=True)[1]
    if is_text(y) and not (np.sum(counts >= 5) >= 2 and len(counts) <= MOST_CLASSES):
        raise ValueError(
            f"the last column, {name!r}, must hold numbers, or up to {MOST_CLASSES} classes of "
            f"which two have five rows; it holds {len(counts)} different text(s)."
        )
    return X[rows], y[rows]
