"""What a checked reference costs, and whether calls that build cycles leave memory behind."""

import time
from pathlib import Path

import programs
from harness import THREADS, Figure, Trial

PROGRAMS = Path(programs.__file__).with_name("objects.vasm")
ROUNDS, READS_A_ROUND, TURNS = 200_000, 16, 15
CALLS, CALLS_AT_ONCE = 1_000_000, 100


def references(_: float) -> list[Figure]:
    import tensord as td

    best = {"read_fields": float("inf"), "dereference": float("inf")}
    with td.connect(threads=THREADS) as client:
        module = client.load(PROGRAMS)
        for name in [*best] * TURNS:
            start = time.perf_counter()
            assert module[name](ROUNDS) == ROUNDS
            best[name] = min(best[name], time.perf_counter() - start)
    plain, checked = (seconds / ROUNDS / READS_A_ROUND * 1e9 for seconds in best.values())
    return [
        Figure("a field read", plain, "ns"),
        Figure("a checked dereference", checked, "ns"),
        Figure("their ratio", checked / plain, below=3),
    ]


def cycles(_: float) -> list[Figure]:
    import tensord as td

    with td.connect(threads=THREADS) as client:
        cycle = client.load(PROGRAMS)["cycle"]

        def resident_after(calls: int) -> float:
            for _ in range(calls // CALLS_AT_ONCE):
                for future in [cycle.submit() for _ in range(CALLS_AT_ONCE)]:
                    future.result()
            return float(client.status()["resident_memory_bytes"]) / 2**20

        early, late = resident_after(CALLS // 20), resident_after(CALLS)
    return [
        Figure("resident memory after warm-up", early, "MiB"),
        Figure("its growth over a million calls", late - early, "MiB", below=1),
    ]


TRIALS = [Trial("references", references), Trial("cycles", cycles)]
