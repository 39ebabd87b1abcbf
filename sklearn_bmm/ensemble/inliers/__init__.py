"""Find the rows whose targets are wrong, and fit a regressor on the others."""

from ._regressor import BMMInlierRegressor
