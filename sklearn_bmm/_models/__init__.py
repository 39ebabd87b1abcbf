"""One interface for every fitted model, and the parts that models are composed of."""

from ._blend import Blend
from ._chances import chances_up_to
from ._encoded import Encoded
from ._forest import Forest
from ._model import Model, Table, is_ours, model_of
from ._sum import Sum
from ._tables import HeldOutTable, NewTable
