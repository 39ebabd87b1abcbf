"""Is the new model better?"""

from sklearn.datasets import load_diabetes
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import RepeatedKFold
from sklearn.tree import DecisionTreeRegressor

from sklearn_bmm import BMMRandomForest, bmm_compare

models = {
    "old forest": RandomForestRegressor(30, random_state=0),
    "new forest": BMMRandomForest(30, random_state=0),
    "ridge": RidgeCV(),
    "one tree": DecisionTreeRegressor(random_state=0),
}
cv = RepeatedKFold(n_splits=5, n_repeats=3, random_state=0)
result = bmm_compare(models, *load_diabetes(return_X_y=True), cv=cv)
print(result)

ax = result.plot()
ax.set_title("R² on the diabetes data")
ax.figure.set_size_inches(7, 3)
ax.figure.savefig("compare_models.png")
