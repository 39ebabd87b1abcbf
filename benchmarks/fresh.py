"""Tables that played no part in the design: those of the dmba package, chosen by a fixed rule.

The rule is the sweep's: 300 to 70,000 rows, 3 to 40 columns, and targets picked by a checksum. Run
it once for each release, when the tuning is over, and change nothing for what it shows.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
from common import csv_files, print_machine, run_all
from frame_tasks import random_tasks
from frames import CATBOOST, OURS, on_task, report

MOST_TRAINING_ROWS = 1500  # as for the headline figures
KNOWN_ELSEWHERE = "BostonHousing", "GermanCredit", "Universities"  # under other names


def tables(folder):
    for name, path in csv_files([folder]).items():
        try:
            table = pd.read_csv(path, encoding_errors="replace", low_memory=False)
        except pd.errors.ParserError:
            continue
        n_rows, n_columns = table.shape
        if 300 <= n_rows <= 70_000 and 3 <= n_columns <= 40 and name not in KNOWN_ELSEWHERE:
            yield name, table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="other CSV files in place of the package's")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="few trees: checks that it runs")
    arguments = parser.parse_args()
    print_machine()
    folder = arguments.folder or Path(find_spec("dmba").origin).with_name("csvFiles")
    by_kind = {}
    for name, table in tables(folder):
        for kind, target, task in random_tasks(name, table, MOST_TRAINING_ROWS):
            by_kind.setdefault(kind, []).extend(
                (method, f"{name}, {target}", task, kind, 12 if arguments.quick else 100)
                for method in (CATBOOST, OURS)
            )
    for kind, tasks in by_kind.items():
        report(
            pd.DataFrame(run_all(on_task, tasks, kind, arguments.n_jobs)), kind, kind.capitalize()
        )


if __name__ == "__main__":
    main()
