"""Repeat the experiments of Orenstein's paper, in its own setting and with our defaults."""

import argparse

from common import print_machine
from replication import bagging, cross_validation, importance_sampling, intervals, simulations

EXPERIMENTS = {
    "exponential": importance_sampling.exponential,
    "fibonacci": importance_sampling.fibonacci,
    "distributions": simulations.distributions,
    "sizes": simulations.sizes,
    "approximation": simulations.approximation,
    "coverage": intervals.coverage,
    "cross-validation": cross_validation.tables,
    "bagging": bagging.table,
}
NEED_DATA = ("cross-validation", "bagging")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="folder with the paper's data sets as CSV, target last")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--out", default="results", help="folder for the plots")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="few repeats: checks that it runs")
    settings = parser.parse_args()
    print_machine()
    for name in settings.only:
        if name in NEED_DATA and not settings.data:
            print(f"\nSkipping {name}: it needs --data.")
        else:
            EXPERIMENTS[name](settings)


if __name__ == "__main__":
    main()
