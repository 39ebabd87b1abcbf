"""Switch off each guard, veto and special case in turn, and see what changes.

The tasks are the sweep's odd half, and the situations and simulations of harm.py. A first fit notes
the rules that change any decision, and the task is then fitted again without each of those.
"""

import argparse
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import frame_tasks
import frames
import harm
import numpy as np
import pandas as pd
import situations
import sweep
from common import print_machine, print_table, run_all
from protocol import load_panel

from sklearn_bmm._encoding import _learning, _targets
from sklearn_bmm._folds import Classification, _duplicates
from sklearn_bmm._learners import ExtraTreesOnProbabilities, _extra_trees, _learning_rate, _weighing
from sklearn_bmm._tuning import _guards, _totals
from sklearn_bmm._tuning.trend import _fit


class Rule(NamedTuple):
    """The function ``owner.name`` holds the rule, and ``off`` turns that into one without it."""

    owner: object
    name: str
    off: Callable


def answering(value):
    return lambda _: lambda *args, **kwargs: value


def with_constant(owner, name, value):
    def off(function):
        def changed(*args, **kwargs):
            with patch.object(owner, name, value):
                return function(*args, **kwargs)

        return changed

    return off


def guard(cls):
    return Rule(cls, "harms", lambda harms: lambda *args: np.zeros_like(harms(*args)))


def in_drift(name, value):
    return Rule(_extra_trees, "drifting_outputs", with_constant(_learning_rate, name, value))


def in_rate(off):
    return Rule(_learning_rate._Output, "rate", off)


def answering_as_the_mixer(_):
    """Weigh the first forest against its sum with the second, as a stack weighs two parts."""

    def rate(self, from_folds):
        first, added = self.y - self.errors, self.added(1)
        parts = [first[:, None], (first + added)[:, None]]
        weights = self.comparison.shares * len(first)
        found = _weighing._on_the_simplex(parts, self.y[:, None], weights, 3.0)[1]
        gains = np.square(self.errors) - np.square(self.errors - found * added)
        return float(found) if self.comparison.is_clear(gains) else 0.0

    return rate


def in_duplicates(off):
    return Rule(_duplicates, "_duplicates_among", off)


RULES = {
    **{
        f"Guard: {name}": guard(getattr(_guards, name))
        for name in ("LogLoss", "EachOutput", "RareClasses", "Repeats", "Totals", "Quintiles")
    },
    "Totals: lone rows stay local": Rule(_totals, "_lone_from", answering(np.inf)),
    "Totals: no factor under lopsided weights": Rule(_totals, "are_lopsided", answering(False)),
    "Keep a class that was not held out": Rule(
        Classification, "overlooks_a_class", answering(False)
    ),
    "Trend: stricter under 40 rows": Rule(
        _fit.TrendFitter, "margin", with_constant(_fit, "_FEW_ROWS", 0)
    ),
    "Second forest: must correlate": in_rate(
        with_constant(_learning_rate._Output, "correlates", lambda *_: True)
    ),
    "Second forest: stricter in doubt": in_rate(
        with_constant(_learning_rate._Output, "lowers_the_loss", lambda *_: True)
    ),
    "Second forest: must keep the total": in_rate(
        with_constant(_learning_rate._Output, "loses_the_total", lambda *_: False)
    ),
    "Second forest: not the mixer's weight": in_rate(answering_as_the_mixer),
    "Second forest: a rate above 1": in_rate(with_constant(_learning_rate, "_HIGHEST_RATE", 1)),
    "Drift: no second forest": in_drift("_SHARE_OF_A_DRIFT", np.inf),
    "Drift: 2% of the MSE": in_drift("_SHARE_OF_A_DRIFT", 0),
    "Drift: twice the noise": in_drift("_TIMES_THE_NOISE", 1),
    "Drift: ten stretches, not five": in_drift("_N_STRETCHES", 5),
    "Duplicates: held out together": in_duplicates(answering(None)),
    "Duplicates: within one class": in_duplicates(
        with_constant(_duplicates, "_LEAST_DUPLICATED_IN_A_CLASS", 2)
    ),
    "Duplicates: not if a tenth disagree": in_duplicates(
        with_constant(_duplicates, "_MOST_THAT_DISAGREE", 2)
    ),
    "Duplicates: not if in doubt and 2% disagree": in_duplicates(
        with_constant(_duplicates, "_A_FEW_DISAGREE", 2)
    ),
    "Duplicates: not in a grid": in_duplicates(
        with_constant(_duplicates, "_fills_a_grid", lambda _: False)
    ),
    "Duplicates: an oversampled class": in_duplicates(
        with_constant(_duplicates, "_is_oversampled", lambda *_: False)
    ),
    "Duplicates: not in recurring inputs": in_duplicates(
        with_constant(_duplicates, "_FEW_UNSEEN", 0)
    ),
    "Duplicates: measurements are no recurring inputs": in_duplicates(
        with_constant(_duplicates, "_has_measurements", lambda _: False)
    ),
    "Duplicates: five of each is a survey": in_duplicates(
        with_constant(_duplicates, "_TIMES_OF_A_SURVEY", np.inf)
    ),
}


# These are tried on raw frames, each by a fit without it: an owner, a name and its replacement.
Learner = _learning.LevelLearner
ENCODER_RULES = {
    "Encoder: a mean must be earned": (
        Learner,
        "_earning_a_mean",
        lambda _, tables: set(map(id, tables)),
    ),
    "Encoder: doubtful means together": (_learning, "_STANDARD_ERRORS_FOR_A_MEAN", np.inf),
    "Encoder: effects": (Learner, "_effect_helps", lambda *_: False),
    "Encoder: counts": (Learner, "_count_helps", lambda *_: False),
    "Encoder: pairs": (_learning, "telling_pairs", lambda *_: []),
    "Encoder: logs of skewed targets": (_targets, "_SKEWED", np.inf),
    "Encoder: no weak directions of classes": (_targets, "_LEAST_DIRECTION", 1e-9),
    "Encoder: recurring inputs": (Learner, "_inputs_recur", False),
}


def without_pull(log_pool):
    return lambda predictions, truth, weights, _: log_pool(predictions, truth, weights, 0)


CLASSIFIER_RULES = {
    "Classifier: the second forest": (
        ExtraTreesOnProbabilities,
        "fit",
        lambda *_, **__: None,
    ),
    "Classifier: a lower floor for rare classes": (_weighing, "_FLOOR_OF_A_SHARE", np.inf),
    "Classifier: a pull to equal weights": (
        _weighing,
        "_log_pool",
        without_pull(_weighing._log_pool),
    ),
    "Classifier: no part of little weight": (_weighing, "_LEAST_WEIGHT", 0),
}


def ablate_frame(entry, kind, most_rows, n_trees):
    task = frame_tasks.split(entry, kind, most_rows)
    record = {"source": "frames", "task": f"{entry['table']}, {most_rows}", "rule": None}
    records = [record]
    rules = ENCODER_RULES | ({} if kind == frames.REGRESSION else CLASSIFIER_RULES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with_all = frames.ours(task, kind, n_trees)["loss"]
        for name, replacement in rules.items():
            with patch.object(*replacement):
                without = frames.ours(task, kind, n_trees)["loss"]
            if without != with_all:
                records.append(
                    record | {"rule": name, "loss with": with_all, "loss without": without}
                )
    return records


def on_sweep(function, task):
    found = function(task)
    yield {
        "loss": found["loss"],
        "coverage": found.get("coverage"),
        "miss of the total": abs(found.get("total", np.nan) - 1),
    }


def in_situation(situation, X, y, n_trees):
    for _, records in situation(situations.Trial(X, y, 0, n_trees)):
        for record in records:
            ours, plain = ([record[f"{who} {k}"] for k in range(5)] for who in ("ours", "plain"))
            floor = 1e-4 * np.mean(plain) + 1e-300
            quintile = np.max(ours / np.maximum(plain, floor))
            yield {"loss": sum(ours), "quintile": quintile, "coverage": record["covered"]}


def in_simulation(case, seed, n_trees):
    for record in harm.on_seed(case, seed, n_trees, has_stack=False):
        if record["Method"] == harm.AUTO:
            names = [name for name in record if name.startswith(("Brier", "MSE"))]
            yield {
                "loss": record[names[0]] if names else None,
                "recall": record.get("Its recall", record.get("Recall")),
                "coverage": record.get("Coverage at 90%"),
            }


def are_equal(first, second):
    if isinstance(first, tuple) and isinstance(second, tuple):
        return all(map(np.array_equal, first, second))
    return type(first) is type(second) and np.array_equal(first, second)


def watched(rule_name, fired):
    """Patch a rule so that it decides as ever, and notes whether it made a difference."""
    rule = RULES[rule_name]
    function = getattr(rule.owner, rule.name)

    def both_ways(*args, **kwargs):
        found = function(*args, **kwargs)
        if rule_name not in fired and not are_equal(found, without(*args, **kwargs)):
            fired.add(rule_name)
        return found

    without = rule.off(ORIGINALS[rule_name])
    return patch.object(rule.owner, rule.name, both_ways)


ORIGINALS = {name: getattr(rule.owner, rule.name) for name, rule in RULES.items()}


def ablate(source, name, run):
    """Return a record for each rule that changes the task's results, and one for the task."""
    fired = set()
    records = [{"source": source, "task": name, "rule": None}]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with ExitStack() as stack:
            for rule_name in RULES:
                stack.enter_context(watched(rule_name, fired))
            with_all = pd.DataFrame(run(), dtype=float)
        for rule_name in sorted(fired):
            rule = RULES[rule_name]
            with patch.object(rule.owner, rule.name, rule.off(ORIGINALS[rule_name])):
                without = pd.DataFrame(run(), dtype=float)
            differs = ~np.isclose(with_all, without, rtol=1e-9, atol=0, equal_nan=True).all(axis=1)
            both = with_all.join(without, lsuffix=" with", rsuffix=" without")[differs]
            records += [records[0] | {"rule": rule_name} | row for row in both.to_dict("records")]
    return records


def ablate_table(name):
    last = {"regression": sweep.boosted, "classes": sweep.classifier}
    return [
        record
        for kind, target, task in sweep.tasks_of(name)
        for record in ablate("sweep", f"{name}, {target}", partial(on_sweep, last[kind], task))
    ]


def changes_beside_the_loss(records):
    for name in ("coverage", "miss of the total", "recall"):
        before, after = (records[f"{name} {way}"].mean() for way in ("with", "without"))
        if abs(after - before) >= 0.01:
            yield f"{name} {before:.2f} to {after:.2f}"


def report(records, rules):
    names = ("loss", "quintile", "coverage", "miss of the total", "recall")
    columns = [f"{name} {way}" for name in names for way in ("with", "without")]
    records = records.reindex(columns=records.columns.union(columns))
    n_tasks = records.groupby("source")["task"].nunique()
    rows = []
    for rule in rules:
        own = records[records["rule"] == rule]
        acts = own.groupby("source")["task"].nunique().reindex(n_tasks.index, fill_value=0)
        loss, quintile = (
            np.log((own[f"{name} without"] + 1e-300) / (own[f"{name} with"] + 1e-300))
            for name in ("loss", "quintile")
        )
        by_task = loss.groupby(own["task"]).mean()
        logs = by_task.mean(), loss.max(), loss.min(), quintile.groupby(own["task"]).mean().mean()
        ratios = ["" if np.isnan(value) else f"{np.exp(value):.3g}" for value in logs]
        rows.append([rule, *acts, *ratios, ", ".join(changes_beside_the_loss(own))])
    header = ["Rule", *(f"Acts in {source}, of {n}" for source, n in n_tasks.items())]
    header += ["Loss: geometric mean", "highest", "lowest", "Worst quintile", "Also"]
    print_table("Without the rule, over with it, where it acts", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="folder of CSV files (default: bundled data)")
    parser.add_argument(
        "--frames",
        help="a JSON file of tasks, for the encoder's and the classifier's rules",
    )
    parser.add_argument("--every", type=int, default=1, help="take only one task in so many")
    parser.add_argument("--out", default="results", help="folder for each task's figures")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="few tasks: checks that it runs")
    arguments = parser.parse_args()
    print_machine()
    n_trees, some = (12, slice(2)) if arguments.quick else (50, slice(None, None, arguments.every))
    if arguments.frames:
        listed = frame_tasks.listed_tasks(arguments.frames)
        tasks = [
            (e, kind, rows, min(n_trees, 25))
            for kind in listed
            for e in listed[kind]
            for rows in (200, 1200)
        ]
        results = run_all(ablate_frame, tasks[some], "frames", arguments.n_jobs)
        report(pd.DataFrame(chain(*results)), ENCODER_RULES | CLASSIFIER_RULES)
        return
    sets = load_panel(arguments.data) | load_panel(arguments.data, apart="amounts")
    tasks = [
        ("harm.py", f"{name}, {number}", partial(in_situation, situation, *data, n_trees))
        for name, data in sets.items()
        for number, situation in enumerate(situations.SITUATIONS)
    ][some]
    tasks += [
        ("harm.py", f"{case.__name__}, {seed}", partial(in_simulation, case, seed, n_trees))
        for case in harm.CASES
        for seed in range(3)
    ][some]
    tables = [(name,) for name in sweep.table_names("odd")[some]]
    results = run_all(ablate, tasks[::-1], "harm.py", arguments.n_jobs)
    results += run_all(ablate_table, tables, "sweep", arguments.n_jobs)
    records = pd.DataFrame([record for own in results for record in own])
    Path(arguments.out).mkdir(parents=True, exist_ok=True)
    records.to_csv(Path(arguments.out) / "ablation.csv", index=False)
    report(records, RULES)


if __name__ == "__main__":
    # Workers must import this file, or they would patch copies of its functions.
    import ablation

    ablation.main()
