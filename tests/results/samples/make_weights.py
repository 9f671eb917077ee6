"""Freeze fits with bias-reduced errors, a survey or frequencies, as `make_kinds` does others.

Run from the repository's root: python -m tests.results.samples.make_weights
"""

import gzip
import json
import warnings

import bregmancv as bcv
from benchmarks.answers import fit_model, simulate
from bregmancv.results.saving.document import FORMAT
from tests.results.samples.make_kinds import HERE, freeze

KINDS = ("clustered", "clustered_events", "frequencies", "survey", "survey_cox")
# These read all that such a file adds.
KEPT = ("params", "bse", "pvalues", "nobs", "fittedvalues", "curves", "limits", "contrast")


def main():
    # It fails if the samples exist, since they stand for users' files.
    (folder := HERE / f"format{FORMAT}" / "weights").mkdir()
    warnings.simplefilter("ignore", bcv.BregmanCVWarning)
    expected = {}
    for name in KINDS:
        fit = fit_model(name, simulate(120))
        expected |= freeze(fit, folder, name, True) | freeze(fit, folder, f"{name}_rowless", False)
    kept = {file: {v: said[v] for v in KEPT if v in said} for file, said in expected.items()}
    (folder / "expected.json.gz").write_bytes(gzip.compress(json.dumps(kept).encode(), mtime=0))


if __name__ == "__main__":
    main()
