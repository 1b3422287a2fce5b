"""Set up a private environment, then run one task in it: python3 dev.py demo|test|lint."""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TASKS = {
    "demo": [["calib", "run", "ethiopia-transmission"]],
    "test": [["pytest", "-q", "-n", "auto", "--dist", "loadfile", "--no-loadscope-reorder"]],
    "lint": [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]],
}


def environment(extra: str) -> Path:
    """The folder of programs in an environment that has calib and this extra installed."""
    home = ROOT / f".venv-{sys.version_info.major}.{sys.version_info.minor}"
    programs = home / ("Scripts" if os.name == "nt" else "bin")
    stamp = home / f"installed-{extra or 'plain'}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Installing into {home.name}; this takes a few minutes, once.", flush=True)
        venv.create(home, with_pip=True)
        install = ["install", "--quiet", "--disable-pip-version-check", "--editable"]
        package = f".[{extra}]" if extra else "."
        subprocess.run([programs / "python", "-m", "pip", *install, package], cwd=ROOT, check=True)
        stamp.write_text(wanted)
    return programs


def main(task: str = "", *arguments: str) -> int | str:
    if sys.version_info < (3, 11):  # noqa: UP036
        return "calib needs Python 3.11 or later."
    if task not in TASKS:
        return f"Usage: python3 dev.py {'|'.join(TASKS)} [arguments]"
    try:
        programs = environment("" if task == "demo" else task)
        for program, *options in TASKS[task]:
            subprocess.run([programs / program, *options, *arguments], cwd=ROOT, check=True)
    except subprocess.CalledProcessError as error:
        return error.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
