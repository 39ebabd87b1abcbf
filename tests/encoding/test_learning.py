import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import f_oneway
from sklearn.model_selection import KFold, LeaveOneOut, TimeSeriesSplit
from sklearn.utils import estimator_checks

from sklearn_bmm import BMMBoostedForest, TableEncoder
from sklearn_bmm._encoding import for_training_rows


def encoded(frame, y, *arguments, cv=None, **keywords):
    encoder = TableEncoder(cv=cv, random_state=0).set_output(transform="pandas")
    return encoder.fit_transform(frame, y, *arguments, **keywords)


def text(numbers):
    return [f"level {number}" for number in numbers]


@estimator_checks.parametrize_with_checks(
    [TableEncoder()],
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "name",
    [
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
        "check_set_output_transform",
    ],
)
def test_checks_of_names(name):
    getattr(estimator_checks, name)("TableEncoder", TableEncoder())


def test_means_shrink_as_a_random_effect_does(rng):
    groups = 3 * rng.normal(size=(15, 1)) + 2 * rng.normal(size=(15, 8))
    frame = pd.DataFrame({"a": text(np.repeat(range(15), 8))})
    encoder = TableEncoder().fit(frame, groups.ravel())
    # With equal sizes, the best linear predictor keeps 1 - 1 / F of a level's deviation.
    expected = (groups.mean(axis=1) - groups.mean()) * (1 - 1 / f_oneway(*groups).statistic)
    assert_allclose(encoder.transform(frame[::8])[:, 0], expected, rtol=1e-6)
    assert not encoder.transform(pd.DataFrame({"a": ["new", None]})).any()


def test_the_effect_tells_a_good_school_from_good_pupils(rng):
    school = rng.integers(0, 150, 3000)
    quality, intake = rng.normal(size=(2, 150))
    pupil = 2 * intake[school] + rng.normal(size=3000)
    y = quality[school] + 2 * pupil + rng.normal(size=3000)
    found = encoded(pd.DataFrame({"school": text(school), "pupil": pupil}), y)
    assert np.corrcoef(found["school_effect"], quality[school])[0, 1] > 0.9
    assert np.corrcoef(found["school_mean"], quality[school])[0, 1] < 0.5


def test_a_count_is_given_where_it_matters_and_leaves_out_the_row(rng):
    frame = pd.DataFrame({"a": text(rng.zipf(1.2, 2000) % 900)})
    counts = frame["a"].map(frame["a"].value_counts())
    frame, counts = frame[counts < 30], counts[counts < 30]
    noise = rng.normal(size=len(frame))
    assert_array_equal(encoded(frame, np.log(counts) + noise)["a_count"], counts - 1)
    assert "a_count" not in encoded(frame, noise + frame["a"].str[-1].astype(int))


def test_special_days_must_earn_their_place(rng):
    days = pd.date_range("2001-01-01", "2012-12-31")
    season = 5 * np.sin(days.day_of_year / 58) + (days.day_of_week > 4) + rng.normal(size=len(days))
    frame = pd.DataFrame({"on": days})
    assert list(encoded(frame, season)) == ["on_days", "on_weekday", "on_day_of_year"]
    is_thanksgiving = (
        (days.month == 11) & (days.day_of_week == 3) & (days.day > 21) & (days.day < 29)
    )
    effect = encoded(frame, season - 20 * is_thanksgiving)["on_weekday_of_month_effect"]
    assert effect[is_thanksgiving].max() < effect[~is_thanksgiving].min() - 5


@pytest.mark.parametrize("n_classes", [None, 2, 7])
def test_the_past_never_learns_from_the_future(rng, n_classes):
    levels = rng.integers(0, 30, 600)
    frame = pd.DataFrame({"a": text(levels), "b": text(levels % 3), "x": rng.normal(size=600)})
    frame["on"] = pd.date_range("2020-01-01", periods=600)
    y = levels + rng.normal(size=600)
    y = np.round(y).astype(int) % n_classes if n_classes else y
    before = encoded(frame, y, cv=TimeSeriesSplit(3))
    assert before[150:].std().all()
    for start in (45, 150, 300, 450):
        after = encoded(frame, np.r_[y[:start], rng.permutation(y[start:])], cv=TimeSeriesSplit(3))
        assert_array_equal(after[: start + 1], before[: start + 1])


@pytest.mark.parametrize("cv", [None, 4, KFold(3, shuffle=True, random_state=0), LeaveOneOut()])
def test_a_row_does_not_see_its_own_target(rng, cv):
    levels = rng.integers(0, 30, 200)
    frame = pd.DataFrame({"a": text(levels)})
    y = levels + rng.normal(size=200)
    changed = encoded(frame, np.r_[50.0, y[1:]], cv=cv)["a_mean"]
    before = encoded(frame, y, cv=cv)["a_mean"]
    assert changed[0] == before[0]
    assert (changed != before).any()


def test_groups_and_copies_do_not_see_their_own_targets(rng):
    site = np.repeat(range(12), 50)
    y = site + rng.normal(size=600)
    assert not encoded(pd.DataFrame({"a": text(site)}), y, groups=site).any(axis=None)
    frame = pd.DataFrame({"a": text(rng.integers(0, 150, 300)), "x": rng.normal(size=300)})
    y = np.tile(rng.normal(size=300), 3)
    assert abs(np.corrcoef(encoded(pd.concat([frame] * 3), y).iloc[:, 0], y)[0, 1]) < 0.2


def test_a_column_of_noise_gets_a_code_that_knows_no_target(rng):
    frame = pd.DataFrame({"a": text(np.repeat(range(4), [300, 100, 400, 200]))})
    y = np.tile(rng.normal(size=100), 10)  # so that all levels have the same mean
    found = encoded(frame.assign(x=rng.normal(size=1000)), y)
    assert list(found) == ["a_code", "x"]
    assert found["a_code"].groupby(frame["a"]).mean().rank().tolist() == [3, 1, 4, 2]


def test_a_held_out_row_is_encoded_without_its_target(rng):
    levels = np.arange(600) % 6
    frame = pd.DataFrame({"a": text(levels)})
    y = levels + rng.normal(size=600)
    in_training, held_out = [], []
    for target in (y, np.r_[y[0] + 10, y[1:]]):
        encoder = BMMBoostedForest(3, random_state=0).fit(frame, target).encoder_
        in_training.append(for_training_rows(encoder, False).transform(frame)[0, 0])
        held_out.append(for_training_rows(encoder, True).transform(frame)[0, 0])
    assert np.diff(in_training) == pytest.approx(10 / 100 - 10 / 600, rel=0.1)
    assert abs(np.diff(held_out)) < 0.1 * np.diff(in_training)


def test_rows_of_zero_weight_teach_nothing(rng):
    frame = pd.DataFrame({"a": text(np.arange(300) % 10), "x": rng.normal(size=300)})
    y = np.arange(300) % 10 + rng.normal(size=300)
    weights = np.r_[np.zeros(50), rng.uniform(1, 2, 250)]
    found = encoded(frame, np.r_[np.full(50, 1e9), y[50:]], weights)
    assert_allclose(found, encoded(frame, y, 1000 * weights), rtol=1e-5)


def test_many_classes_give_few_columns(rng):
    levels = rng.integers(0, 12, 3000)
    found = encoded(pd.DataFrame({"a": text(levels)}), text(levels * 3 + rng.integers(0, 3, 3000)))
    assert found.shape[1] == 3
    assert len(found.drop_duplicates()) == 12 * 5  # folds


def test_what_is_left_out_is_listed(rng):
    frame = pd.DataFrame({"note": text(range(99)), "same": "a", "kind": text(np.arange(99) % 2)})
    encoder = TableEncoder().fit(frame, rng.normal(size=99))
    assert encoder.left_out_ == ["note", "same"]
    assert encoder.get_feature_names_out().tolist() == ["kind_level 1"]
    assert_array_equal(encoder.transform(frame), np.arange(99)[:, None] % 2)
    assert_array_equal(encoder.fit_transform(frame[["note"]], np.arange(99)), np.zeros((99, 1)))


def test_names_never_clash():
    frame = pd.DataFrame({"a": text(np.arange(90) % 3), "a_mean": 1.0})
    names = list(encoded(frame, np.arange(90.0) % 3 + 0.5))
    assert (names[0], names[-1]) == ("a_mean_", "a_mean")


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_any_unit_of_the_target_gives_features_that_trees_can_read(rng, unit):
    y = np.arange(300) % 5 + rng.normal(size=300)
    frame = pd.DataFrame({"a": text(np.arange(300) % 5)})
    found = encoded(frame, unit * y)["a_mean"]
    assert 0.1 < found.std() < 10
    assert np.corrcoef(found, encoded(frame, y)["a_mean"])[0, 1] > 0.9999


@pytest.mark.parametrize("sign", [1, -1])
def test_effects_on_skewed_amounts_multiply(rng, sign):
    shop, size = rng.integers(0, 100, 2000), rng.normal(size=2000)
    factors = rng.normal(size=100)
    y = sign * np.exp(factors[shop] + 3 * size + 0.1 * rng.normal(size=2000))
    found = encoded(pd.DataFrame({"shop": text(shop), "size": size}), y)
    assert np.corrcoef(found["shop_effect"], sign * factors[shop])[0, 1] > 0.98


def test_two_names_tell_a_person_and_a_moment_an_event(rng):
    person, event = rng.integers(0, 600, (2, 2000))
    first, last = rng.integers(0, 60, (2, 600))
    moments = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 10**6, 600), unit="s")
    frame = pd.DataFrame({"a": text(first[person]), "b": text(last[person]), "at": moments[event]})
    of_person, of_event = rng.normal(size=(2, 600))
    found = encoded(frame, of_person[person] + of_event[event])
    assert np.corrcoef(found["a_b_pair_effect"], of_person[person])[0, 1] > 0.6
    assert np.corrcoef(found["at_moment_effect"], of_event[event])[0, 1] > 0.6
    assert "a_b_pair_effect" not in encoded(frame, np.sin(first[person]) + of_event[event])
