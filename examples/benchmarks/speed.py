"""Every speed comparison, through the public methods. Each first checks that the answers agree.

    python examples/benchmarks/speed.py [PART ...] [--data FOLDER]

The peers come with the `bench` extra. FOLDER holds the public tables that docs/results.md lists;
without it the imputers get simulated tables of the same sizes. Exits 1 if a target is missed.
"""

import argparse
import os
import platform
import re
import sys
import warnings
from importlib import import_module, metadata
from pathlib import Path

import timing

PARTS = (
    "hmm",
    "kalman",
    "track",
    "jump",
    "regime",
    "analog",
    "imputer",
    "parallel",
    "growth",
    "startup",
    "interrupt",
    "dask",
)
OURS = ("skstate", "numpy", "scipy", "scikit-learn", "numba", "joblib")
PEERS = ("hmmlearn", "dynamax", "jax", "statsmodels", "pykalman", "simdkalman", "filterpy")


def describe_machine() -> None:
    cpus = Path("/proc/cpuinfo")
    model = re.search("model name.*: (.*)", cpus.read_text()) if cpus.exists() else None
    print(f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores", end="; ")
    print(f"{platform.system()} {platform.machine()}; Python {platform.python_version()}")
    try:
        for names in (OURS, PEERS):
            print(", ".join(f"{name} {metadata.version(name)}" for name in names))
    except metadata.PackageNotFoundError as error:
        sys.exit(f'{error.name} is not installed. Run: pip install -e ".[bench]"')


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if not set(options.parts) <= set(PARTS):
        parser.error(f"PART must be among {', '.join(PARTS)}")
    describe_machine()
    for part in options.parts or PARTS:
        module = import_module(f"{part}_speed")
        warnings.simplefilter("ignore")  # fits are cut short on purpose
        print(f"\n{module.__doc__.splitlines()[0]}")
        if part == "imputer":
            module.run(options.data)
        else:
            module.run()
    sys.exit(f"\nShort of target: {'; '.join(timing.SHORT)}" if timing.SHORT else None)


if __name__ == "__main__":
    main()
