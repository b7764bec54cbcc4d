"""Holds the contests between tensord and its peers. Exits with 1 if a target is missed."""

import argparse
import dataclasses
import importlib
import importlib.metadata
import json
import os
import pkgutil
import platform
import statistics
import sys
from pathlib import Path

import contests
from harness import THREADS, Contest, Timing, hold


def find_contests() -> dict[str, Contest]:
    return {
        f"{module.name}/{contest.name}": contest
        for module in pkgutil.iter_modules(contests.__path__)
        for contest in importlib.import_module(f"contests.{module.name}").CONTESTS
    }


def describe_machine() -> dict[str, str]:
    import tensord as td

    with td.connect(threads=THREADS) as client:
        cpu = client.devices()[0]
    return {
        "processor": f"{cpu.name}, {len(os.sched_getaffinity(0))} cores, {THREADS} threads each",
        "memory": f"{cpu.memory_bytes / 2**30:.0f} GiB",
        "cpu device": cpu.driver,
        "system": f"{platform.platform()}, load {os.getloadavg()[0]:.1f}",
        "versions": f"tensord {td.__version__}, Python {platform.python_version()}, "
        + ", ".join(f"{n} {importlib.metadata.version(n)}" for n in ("numpy", "onnxruntime")),
    }


def spell(timing: Timing) -> str:
    return f"{timing.median * 1e3:9.2f} ({timing.low * 1e3:.2f} to {timing.high * 1e3:.2f})"


def main() -> int:
    # They pin OpenBLAS to an older core. Each contestant's process inherits this environment.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="hold only contests with one of these in the name")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    arguments = parser.parse_args()
    known = find_contests()
    chosen = [c for name, c in known.items() if any(w in name for w in arguments.words or [""])]
    if not chosen:
        parser.error(f"no such contest; there are: {', '.join(known)}")

    machine = describe_machine()
    for key, value in machine.items():
        print(f"{key:<11} {value}")
    print("\nMilliseconds: the median and the quartiles. The ratio is the peer's time over ours.")
    print(f"{'':<24}{'ratio':>6}{'tensord':>10}")
    outcomes = []
    for contest in chosen:
        outcome = hold(contest)
        outcomes.append(outcome)
        peers = "".join(f" {spell(timing):<31} {name}" for name, timing in outcome.peers.items())
        print(f"{outcome.name:<24}{outcome.ratio:6.2f} {spell(outcome.ours):<31}{peers}")
        print(
            *(f"  FAILED: {failure}\n" for failure in outcome.failures), sep="", end="", flush=True
        )
    print(f"{'geometric mean':<24}{statistics.geometric_mean(o.ratio for o in outcomes):6.2f}")
    if arguments.json:
        figures = {"machine": machine, "contests": [dataclasses.asdict(o) for o in outcomes]}
        arguments.json.write_text(json.dumps(figures, indent=2) + "\n")
    return int(any(outcome.failures for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
