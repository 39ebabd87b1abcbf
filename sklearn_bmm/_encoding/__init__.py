"""Turn a table with text, ids and dates into numbers, without leaking the target."""

from ._calendar import Calendar
from ._encoder import (
    TableEncoder,
    encode_training_set,
    encoding_of,
    for_new_rows,
    for_training_rows,
    is_compact,
    portable_state,
)
from ._encoding import CONSTANT, LEVEL, ColumnEncoding, Lookup, pair_keys
from ._formats import MEASURE, parsed
from ._origins import Origin, origins_of_encoded, origins_of_numbers
from ._reading import DATES, LARGEST_NUMBER, NUMBERS, NUMERAL, TEXT, Column, numerals
from ._table import FEWEST_ODD_CELLS, are_many, holds_only_numbers, named_columns
from ._targets import checked_weights
from ._text_targets import target_from_text
