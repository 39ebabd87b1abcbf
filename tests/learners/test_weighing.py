import numpy as np

from sklearn_bmm._folds import FoldPlan, TrainingSet, task_of
from sklearn_bmm._learners import FittedPart, Mixer, training_table


def kept(forest, net, data):
    """Return the names of the parts that get a weight, given their held-out predictions."""
    table = training_table(data, FoldPlan(task_of(data), data), None, None, 0, "test")
    parts = {
        "forest": FittedPart(None, forest, None, is_default=True),
        "net": FittedPart(None, net, None),
    }
    mixer = Mixer("squared_error") if data.classes is None else Mixer("log_loss", 60)
    return list(mixer.weigh(parts, table)[1])


def test_a_gain_on_one_row_does_not_displace_the_forest(rng):
    y = np.r_[100, rng.normal(size=499)]
    data, forest = TrainingSet(np.arange(500.0)[:, None], y, None, {}), np.zeros((500, 1))
    lucky = np.r_[30, rng.normal(size=499)][:, None]
    assert kept(forest, lucky, data) == ["forest"]
    assert "net" in kept(forest, y[:, None] / 2, data)


def test_the_forest_stands_alone_if_the_stack_would_lose_a_rare_class(rng):
    y = np.r_[np.full(10, 2), rng.integers(2, size=990)]
    data = TrainingSet(np.arange(1000.0)[:, None], y, None, {}, classes=np.arange(3))
    forest = np.array([[0.5, 0.49, 0.01], [0.49, 0.5, 0.01], [0.3, 0.3, 0.4]])[y]
    for of_the_rare, names in (([0.9, 0.1, 0], ["forest"]), ([0, 0, 1], ["forest", "net"])):
        net = np.array([[0.9, 0.1, 0], [0.1, 0.9, 0], of_the_rare])[y]
        assert kept(forest, net, data) == names


def test_the_rows_of_a_group_count_as_one_gain(rng):
    groups = np.arange(600) // 100
    y = 100 + np.where(groups == 0, 3.0, 0) + rng.normal(0, 0.01, 600)
    forest, net = np.full((600, 1), 100.0), 100 + np.where(groups == 0, 3.0, 0.8)[:, None]
    data = TrainingSet(np.arange(600.0)[:, None], y, None, {})
    assert "net" in kept(forest, net, data)
    assert kept(forest, net, TrainingSet(data.X, y, None, {}, groups)) == ["forest"]
