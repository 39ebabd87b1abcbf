"""Turn a table with text, ids and dates into numbers, without leaking the target."""

from ._calendar import Calendar
from ._encoder import TableEncoder, as_in_fit, encoding_of, for_new_rows
from ._encoding import CONSTANT, LEVEL, ColumnEncoding, Lookup, pair_keys
from ._folds import Folds, make_folds
from ._reading import DATES, DURATIONS, LARGEST_NUMBER, NUMBERS, NUMERAL, TEXT, numerals
from ._table import TableEncoding, holds_only_numbers
