"""What the benchmarks share: data files, progress bars, tables and figures."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm


def output_of(program, **settings):
    """Run Python code in a new process, with these environment variables.

    A small process starts it, since Linux counts the parent's memory in a child's peak.
    """
    starter = "import subprocess, sys; subprocess.check_call([sys.executable, '-c', sys.argv[1]])"
    command = [sys.executable, "-c", starter, program]
    return subprocess.check_output(command, env=os.environ | settings, text=True)


def csv_files(folders):
    """Map each data set's name to its CSV file, gzipped or not, anywhere under the folders."""
    files = {}
    for folder in map(Path, folders):
        found = sorted([*folder.rglob("*.csv"), *folder.rglob("*.csv.gz")])
        if not found:
            raise SystemExit(f"No .csv or .csv.gz file under {folder}")
        for path in found:
            name = path.name.removesuffix(".gz").removesuffix(".csv")
            files[str(path) if name in files else name] = path
    return dict(sorted(files.items()))


def read_csv(path):
    """Give X, with text columns as dummies, and the last column as y; drop incomplete rows."""
    frame = pd.read_csv(path).dropna()
    return pd.get_dummies(frame.iloc[:, :-1]).to_numpy(float), frame.iloc[:, -1].to_numpy()


def mean_and_error(values, axis=0):
    values = np.asarray(values)
    return values.mean(axis), values.std(axis, ddof=1) / np.sqrt(values.shape[axis])


def print_table(title, header, rows):
    print(f"\n{title}\n")
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    fields = {name.strip(): value.strip() for name, _, value in (s.partition(":") for s in lines)}
    if "model name" not in fields:
        return platform.processor() or platform.machine()
    wide = "with" if "avx512f" in fields.get("flags", "") else "without"
    kind = f"family {fields.get('cpu family')}, model {fields.get('model')}, {wide} AVX-512"
    return f"{fields['model name']} ({kind})"


def print_machine():
    names = ["scikit-learn", "numpy", "scipy", *(["numba"] if find_spec("numba") else [])]
    libraries = ", ".join(f"{name} {version(name)}" for name in names)
    python = platform.python_version()
    print(f"{os.cpu_count()} cores of {processor()}, Python {python}, {libraries}")
    for name in sorted(os.environ):
        if name.startswith(("NPY_", "NUMBA_", "OPENBLAS_CORETYPE", "SKLEARN_BMM_")):
            print(f"{name}={os.environ[name]}")


def run_all(function, tasks, description, n_jobs):
    """Call ``function`` on each tuple of arguments, in parallel, behind a progress bar."""
    results = Parallel(n_jobs, return_as="generator")(delayed(function)(*task) for task in tasks)
    return list(tqdm(results, desc=description, total=len(tasks)))


def save(figure, folder, name):
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(folder) / f"{name}.png", dpi=100)
