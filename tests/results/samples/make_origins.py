"""Freeze fits with a shifted slope, a negative correlation on weeks, and strata that end apart.

Run from the repository's root: python -m tests.results.samples.make_origins

They stand for users' files, and are never written again.
"""

import gzip
import json
import warnings

import bregmancv as bcv
from benchmarks.answers import simulate
from tests.results.samples.make_kinds import HERE, freeze

FOLDER = HERE / "format4" / "origins"
MODELS = {
    "years": ("mixed ~ z + (I(z + 2000) | subject)", None),
    "weeks": (
        "I((series - np.sin(5 * x) - z / 2) * (-1) ** visit) ~ ar1(I(7 * visit) | subject)",
        None,
    ),
    "strata": ("Surv(time) ~ z * strata(g)", "w"),
}


def main():
    FOLDER.mkdir()
    warnings.simplefilter("ignore", bcv.BregmanCVWarning)
    expected = {}
    for name, (formula, weights) in MODELS.items():
        fit = bcv.gam(formula, simulate(120), weights=weights)
        expected |= freeze(fit, FOLDER, name, True) | freeze(fit, FOLDER, f"{name}_rowless", False)
    (FOLDER / "expected.json.gz").write_bytes(gzip.compress(json.dumps(expected).encode(), mtime=0))


if __name__ == "__main__":
    main()
