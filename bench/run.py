"""Holds the contests with peers, and the trials. Exits with 1 if a target is missed."""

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
from harness import THREADS, Contest, Figure, League, Outcome, Timing, Trial, hold


def find_events() -> dict[str, Contest | Trial]:
    found = {}
    for info in pkgutil.iter_modules(contests.__path__):
        module = importlib.import_module(f"contests.{info.name}")
        for event in [*getattr(module, "CONTESTS", ()), *getattr(module, "TRIALS", ())]:
            found[f"{info.name}/{event.name}"] = event
    return found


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


def hold_contests(chosen: list[Contest]) -> list[Outcome]:
    print("\nMilliseconds: the median and the quartiles. The ratio is the peer's time over ours.")
    print(f"{'':<24}{'ratio':>6}{'tensord':>10}")
    outcomes = []
    for contest in chosen:
        outcome = hold(contest)
        outcomes.append(outcome)
        peers = "".join(f" {spell(timing):<31} {name}" for name, timing in outcome.peers.items())
        print(f"{outcome.name:<24}{outcome.ratio:6.2f} {spell(outcome.ours):<31}{peers}")
        if outcome.peak_bytes:
            peaks = (f"{name} {size / 2**20:.0f}" for name, size in outcome.peak_bytes.items())
            print(f"  peak MiB: {', '.join(peaks)}")
        print(
            *(f"  FAILED: {failure}\n" for failure in outcome.failures), sep="", end="", flush=True
        )
    return outcomes


def judge_leagues(held: list[Contest], outcomes: list[Outcome]) -> dict[str, bool]:
    """Whether each league reached its mean, over those of its contests that were held."""
    ratios: dict[League, list[float]] = {}
    for contest, outcome in zip(held, outcomes, strict=True):
        if contest.league:
            ratios.setdefault(contest.league, []).append(outcome.ratio)
    reached = {}
    for league, values in ratios.items():
        mean = statistics.geometric_mean(values)
        reached[league.name] = mean >= league.least_mean
        verdict = "" if reached[league.name] else f"  FAILED: it must reach {league.least_mean:.2f}"
        print(f"{league.name:<24}{mean:6.2f} is the geometric mean of {len(values)}{verdict}")
    return reached


def run_trial(trial: Trial, seconds: float) -> list[Figure]:
    print(f"\n{trial.name}", flush=True)
    figures = list(trial.run(seconds))
    for figure in figures:
        target = "" if figure.below is None else f"must be below {figure.below:g}"
        line = f"  {figure.name:<44}{round(figure.value, 2):>10} {figure.unit:<5}{target}"
        print(line.rstrip() + ("  FAILED" if figure.missed else ""), flush=True)
    return figures


def main() -> int:
    # They pin OpenBLAS to an older core. Each contestant's process inherits this environment.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only what has one of these in its name")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    parser.add_argument("--seconds", type=float, default=300, help="how long the soak lasts")
    arguments = parser.parse_args()
    known = find_events()
    chosen = [c for name, c in known.items() if any(w in name for w in arguments.words or [""])]
    if not chosen:
        parser.error(f"no such contest or trial; there are: {', '.join(known)}")

    machine = describe_machine()
    for key, value in machine.items():
        print(f"{key:<11} {value}")
    held = [event for event in chosen if isinstance(event, Contest)]
    outcomes = hold_contests(held) if held else []
    leagues = judge_leagues(held, outcomes)
    trials = {t.name: run_trial(t, arguments.seconds) for t in chosen if isinstance(t, Trial)}
    if arguments.json:
        figures = {"machine": machine, "contests": outcomes, "leagues": leagues, "trials": trials}
        arguments.json.write_text(json.dumps(figures, indent=2, default=dataclasses.asdict) + "\n")
    missed = any(figure.missed for figures in trials.values() for figure in figures)
    return int(missed or not all(leagues.values()) or any(outcome.failures for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
