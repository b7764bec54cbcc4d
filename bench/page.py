"""Puts the figures of a run into docs/benchmarks.md, and draws its chart.

A table goes between `<!-- NAME -->` and `<!-- end -->`, where NAME is a file of contests/.
"""

import argparse
import html
import json
import math
import re
from pathlib import Path
from typing import Any

from harness import Contest
from run import find_events

DOCS = Path(__file__).parents[1] / "docs"
Record = dict[str, Any]
ROW, LABELS, PER_DOUBLING, LOWEST, HIGHEST = 18, 230, 44, -5, 6  # the last two are powers of two


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def milliseconds(timing: Record) -> str:
    low, median, high = (number(timing[key] * 1e3) for key in ("low", "median", "high"))
    return f"{median} ({low} to {high})"


def contest_table(rows: list[tuple[Contest, Record]]) -> list[str]:
    weighed = any(outcome["peak_bytes"] for _, outcome in rows)
    lines = [
        "| Work | tensord | Peers | Ratio | Target |" + " Peak MiB |" * weighed,
        "|---|--:|---|--:|--:|" + "---|" * weighed,
    ]
    for contest, outcome in rows:
        ratio = f"{outcome['ratio']:.2f}"
        cells = [
            contest.name,
            milliseconds(outcome["ours"]),
            "<br>".join(f"{name} {milliseconds(t)}" for name, t in outcome["peers"].items()),
            f"**{ratio}, missed**" if outcome["ratio"] < contest.least_ratio else ratio,
            f"{contest.least_ratio:.2g}" if contest.least_ratio else "",
        ]
        peaks = (f"{name} {size / 2**20:.0f}" for name, size in outcome["peak_bytes"].items())
        lines.append(f"| {' | '.join(cells + ['<br>'.join(peaks)] * weighed)} |")
    return lines


def trial_table(trials: dict[str, list[Record]]) -> list[str]:
    lines = ["| Trial | Figure | Value | Must be below |", "|---|---|--:|--:|"]
    for name, figures in trials.items():
        for figure in figures:
            value, below = f"{number(figure['value'])} {figure['unit']}".strip(), figure["below"]
            if below is not None and not figure["value"] < below:
                value = f"**{value}, missed**"
            title = name if figure is figures[0] else ""
            limit = "" if below is None else number(below)
            lines.append(f"| {title} | {figure['name']} | {value} | {limit} |")
    return lines


def chart(rows: list[tuple[Contest, Record]]) -> str:
    def x(ratio: float) -> float:
        doublings = min(max(math.log2(ratio), LOWEST), HIGHEST)
        return round(LABELS + (doublings - LOWEST) * PER_DOUBLING, 1)

    width, height = x(2**HIGHEST) + 50, (len(rows) + 3) * ROW
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}"'
        ' font-family="sans-serif" font-size="12">',
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="{x(1)}" y="14" text-anchor="middle">The peer\'s time over ours</text>',
    ]
    for power in range(LOWEST, HIGHEST + 1):
        at, label = x(2**power), str(2**power) if power >= 0 else f"1/{2**-power}"
        parts.append(f'<path d="M{at} {2 * ROW}V{height}" stroke="#{"ddd" if power else "333"}"/>')
        parts.append(f'<text x="{at}" y="{2 * ROW - 4}" text-anchor="middle">{label}</text>')
    for place, (contest, outcome) in enumerate(rows):
        y, ratio = (place + 3) * ROW, outcome["ratio"]
        colour = "#2a7ab0" if ratio >= 1 else "#d0642a"
        parts += [
            f'<text x="6" y="{y}">{html.escape(contest.name)}</text>',
            f'<path d="M{x(1)} {y - 4}H{x(ratio)}" stroke="{colour}" stroke-width="12"/>',
            f'<text x="{x(max(ratio, 1)) + 4}" y="{y}">{ratio:.2f}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+", metavar="FILE", help="from run.py --json")
    runs = [json.loads(path.read_text()) for path in parser.parse_args().runs]
    outcomes = {outcome["name"]: outcome for run in runs for outcome in run["contests"]}
    trials = {name: figures for run in runs for name, figures in run["trials"].items()}
    contests: dict[str, list[tuple[Contest, Record]]] = {}
    others: dict[str, dict[str, list[Record]]] = {}
    for key, event in find_events().items():
        file = key.partition("/")[0]
        if isinstance(event, Contest):
            contests.setdefault(file, []).append((event, outcomes[event.name]))
        else:
            others.setdefault(file, {})[event.name] = trials[event.name]

    def table(found: re.Match[str]) -> str:
        name = found[1]
        lines = [f"<!-- {name} -->"]
        if name == "machine":
            lines += [f"- {key}: {value}" for key, value in runs[0]["machine"].items()]
        if name in contests:
            lines += [*contest_table(contests[name]), ""]
        if name in others:
            lines += trial_table(others[name])
        return "\n".join(lines).rstrip() + "\n<!-- end -->"

    page = DOCS / "benchmarks.md"
    page.write_text(re.sub(r"(?s)<!-- (\w+) -->.*?<!-- end -->", table, page.read_text()))
    rivals = [row for file, rows in contests.items() if file != "placement" for row in rows]
    (DOCS / "benchmarks.svg").write_text(chart(rivals))


if __name__ == "__main__":
    main()
