"""Calibrate the model beside this file to one country, straight from WHO's export.

    python calibrate.py TB_burden_countries_2024-03-26.csv Nigeria

It writes a study file that you can edit and run again with `calib run`.
"""

import argparse
import json
import shutil
import sys
from pathlib import Path

import calib

STUDY = """\
title = {title}
model = "model.py:model"
priors = "priors.csv"
notes = "The model and its priors are illustrative. The targets are WHO's estimates."

[targets]
who = {export}
country = {country}
years = {years}
rates = true
discrepancy = 0.05  # So simple a model is not expected to come within 5% of the truth.

[labels]
incidence_per_100k = "New cases per 100,000"
deaths_per_100k = "TB deaths per 100,000"

[history_matching]
max_runs = 360

[posterior]
ar1 = 0.8  # WHO's errors persist from year to year.
"""


def write_study(export: Path, country: str, folder: Path, years: str = "2010-2019") -> Path:
    """Put the study in `folder`. A model or priors already there are kept, with your edits."""
    calib.who_targets(export, country, years=years, rates=True)  # A mistake stops before writing.
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("model.py", "priors.csv"):
        if not (folder / name).exists():
            shutil.copy(Path(__file__).with_name(name), folder)
    title, path = f"Tuberculosis in {country}", export.resolve().as_posix()
    texts = {"title": title, "export": path, "country": country, "years": years}
    quoted = {key: json.dumps(text, ensure_ascii=False) for key, text in texts.items()}
    study, text = folder / "study.toml", STUDY.format(**quoted)
    if study.exists() and study.read_text(encoding="utf-8") != text:
        remedy = "Run it with 'calib run', or choose another folder with --out."
        raise calib.InputError(str(study), "a different study is already here", remedy)
    study.write_text(text, encoding="utf-8")
    return study


def main() -> int:
    parser = argparse.ArgumentParser(description="Calibrate a small TB model to one country.")
    parser.add_argument("export", type=Path, help="WHO's export of TB burden estimates")
    parser.add_argument("country", help="a name, or an ISO2 or ISO3 code")
    parser.add_argument("--years", default="2010-2019", help="from 2005 on (default: %(default)s)")
    parser.add_argument("--out", type=Path, help="the study's folder (default: COUNTRY)")
    given = parser.parse_args()
    folder = given.out or Path(given.country)
    try:
        study = write_study(given.export, given.country, folder, given.years)
        print(calib.run(study, folder / "results", progress=True))
    except (calib.InputError, calib.AnalysisError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, calib.InputError) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
