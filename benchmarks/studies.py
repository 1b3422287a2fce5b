"""Each bundled study, whole and cold: python benchmarks/studies.py [NAME ...] [--quick].

Memory is the peak, sampled twice a second, of the study's processes together. It needs Linux.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import calib

MOST_SECONDS = 3600


def megabytes(pid: int) -> float:
    """The memory of a process and its descendants, with shared pages counted once."""
    try:
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        lists = [path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")]
    except OSError:  # It has just ended.
        return 0.0
    own = sum(int(line.split()[1]) for line in lines if line.startswith("Pss:")) / 1024
    return own + sum(megabytes(int(child)) for child in " ".join(lists).split())


def measure(name: str, quick: bool, folder: Path) -> str:
    with tempfile.TemporaryDirectory() as caches:
        cold = {"PYTENSOR_FLAGS": f"base_compiledir={caches}", "NUMBA_CACHE_DIR": caches}
        command = [sys.executable, "-m", "calib", "run", name, "--out", str(folder)]
        start, before, peak = time.perf_counter(), sum(os.times()[2:4]), 0.0
        with (folder.parent / f"{name}.log").open("w") as log:
            study = subprocess.Popen(
                command + ["--quick"] * quick, env=os.environ | cold, stdout=log, stderr=log
            )
        for _ in range(2 * MOST_SECONDS):
            peak = max(peak, megabytes(study.pid))
            if study.poll() is not None:
                break
            time.sleep(0.5)
        study.kill()
    if study.wait():
        return f"{name}: failed\n{Path(log.name).read_text()[-2000:]}"
    wall, cpu = time.perf_counter() - start, sum(os.times()[2:4]) - before
    stages = json.loads((folder / "run.json").read_text())["timings"]
    return f"{name}: {wall:.0f} s, {cpu:.0f} CPU s, {peak:.0f} MB; {stages}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(calib.bundled_studies()))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the results")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        root = options.keep or Path(scratch)
        root.mkdir(exist_ok=not options.keep)
        for name in options.names:
            print(measure(name, options.quick, root / name), flush=True)


if __name__ == "__main__":
    main()
