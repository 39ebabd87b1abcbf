"""Choose among the candidates by their losses on the held-out rows."""

from ._choice import Choice, choose, no_choice
from ._comparison import effective_rows
from ._correction import drifting_outputs, learning_rates
from ._forms import TrendComparison
from ._guards import RareClasses
from ._mixing import best_mixture, fit_mixture
from ._rescaling import has_uneven_weights, rescaling_for
