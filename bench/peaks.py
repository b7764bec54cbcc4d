"""Holds the peaks of `tensord bench` against clpeak's. Exits with 1 if a target is missed."""

import json
import math
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import tensord as td

# For each probe: clpeak's option and heading, and the range for our figure over its best.
PEAKS = {
    "float32": ("--compute-sp", "Single-precision compute", (1.0, math.inf)),
    "float64": ("--compute-dp", "Double-precision compute", (1.0, math.inf)),
    "int32": ("--compute-integer", "Integer compute", (1.0, math.inf)),
    "bandwidth": ("--global-bandwidth", "Global memory bandwidth", (0.8, 1.2)),
}
BOUNDS = dict.fromkeys(("matmul", "convolution", "attention"), "float32")
BOUNDS["reduction"] = "bandwidth"


def output_of(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def clpeak_figures(output: str, name: str) -> dict[str, float]:
    """Its best at any vector width, for each peak that it has for the device of that name."""
    section = next(part for part in output.split("Device: ")[1:] if part.startswith(name))
    return {
        probe: 1e9 * max(map(float, re.findall(r": +([\d.]+)", block)))
        for probe, (_, heading, _) in PEAKS.items()
        for block in section.split("\n\n")
        if block.strip().startswith(heading)
    }


def compare(device: dict[str, Any], clpeak_output: str) -> list[str]:
    figures = [figure for figure in device["figures"] if "value" in figure]
    ours = {figure["probe"]: figure["value"] for figure in figures}
    failures = [
        f"{device['id']}: {figure['probe']} {figure['size']} exceeds the peak"
        for figure in figures
        if figure["probe"] in BOUNDS and figure["value"] > ours[BOUNDS[figure["probe"]]]
    ]
    if device["kind"] != "opencl":
        return failures
    found = clpeak_figures(clpeak_output, device["name"])
    failures += [f"clpeak gave no {p}" for p in PEAKS if p in ours and p not in found]
    for probe, theirs in found.items():
        ratio = ours[probe] / theirs
        print(
            f"{device['id']:<10}{probe:<10}{ours[probe] / 1e9:9.1f}{theirs / 1e9:9.1f}{ratio:7.2f}"
        )
        least, most = PEAKS[probe][2]
        if not least <= ratio <= most:
            failures.append(f"{device['id']}: the ratio for {probe} must be {least} to {most}")
    return failures


def main() -> int:
    program = Path(td.__file__).parent / "bin" / "tensord"
    devices = json.loads(output_of(str(program), "bench", "--json"))["devices"]
    clpeak_output = output_of("clpeak", *(option for option, _, _ in PEAKS.values()))
    print(f"{'Billions a second':<20}{'tensord':>9}{'clpeak':>9}{'ratio':>7}")
    failures = [failure for device in devices for failure in compare(device, clpeak_output)]
    if not any(device["kind"] == "opencl" for device in devices):
        failures.append("there is no OpenCL device")
    for failure in failures:
        print(f"  FAILED: {failure}")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
