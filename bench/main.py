"""Runs benchmarks, and fails if one gives a wrong answer or misses its target."""

import argparse
import sys
import tempfile
from pathlib import Path

import encryption
import failures
import optimize
import planning
import pushdown
import simulate
import soak
import speed
import storage
import tpch_answers
import traffic
import transfer

import clients
import cloud
import workload
from harness import report
from harness.server import ROOT

BENCHMARKS = {
    "speed": speed,
    "cloud": cloud,
    "encryption": encryption,
    "tpch": tpch_answers,
    "storage": storage,
    "pushdown": pushdown,
    "traffic": traffic,
    "transfer": transfer,
    "failures": failures,
    "optimize": optimize,
    "workload": workload,
    "simulate": simulate,
    "planning": planning,
    "clients": clients,
    "soak": soak,
}


def main() -> None:
    listing = "\n".join(f"  {name:12}{module.__doc__}" for name, module in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "bench/run", epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="+", choices=BENCHMARKS, metavar="NAME")
    parser.add_argument("--scale", type=float, default=1, help="the TPC-H scale factor")
    arguments = parser.parse_args()

    print(f"Machine: {report.machine()}")
    missed = []
    for name in arguments.names:
        # Beside the build and not in /tmp, which may be held in memory.
        with tempfile.TemporaryDirectory(dir=ROOT / "target") as scratch:
            if not BENCHMARKS[name].run(Path(scratch), arguments.scale):
                missed.append(name)
    if missed:
        sys.exit(f"wrong or off target: {', '.join(missed)}")


if __name__ == "__main__":
    main()
