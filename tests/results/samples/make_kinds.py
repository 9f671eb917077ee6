"""Freeze every kind of fit in the current format, as files and pickles, with rows and without.

Run from the repository's root: python -m tests.results.samples.make_kinds kinds

The samples of a released format stand for users' files, and are never written again.
"""

import argparse
import gzip
import json
import pickle
import shutil
import warnings
from pathlib import Path

import bregmancv as bcv
from benchmarks.answers import VERBS, answer, fit_model, simulate
from bregmancv.results.saving.document import FORMAT

HERE = Path(__file__).parent
KINDS = (
    *("ar1", "ar1_counts", "cox", "cox_curves", "cox_frailty", "scale", "student_t", "zeros"),
    *("ordinal", "multinomial", "dask", "dask_counts", "dask_mixed", "dask_scale"),
    *("scale_mixed", "probit", "linked", "ar1_scale", "ar1_student_t", "cox_groups", "dask_groups"),
)

# These hold the format's optional keys.
OPTIONS = (
    *("clustered", "clustered_events", "frequencies", "survey", "survey_cox"),
    *("years", "weeks", "cox_strata", "many_scales", "zeros", "tweedie"),
)
TERMS = (
    *("product", "interaction", "departures", "areas", "globe", "lags", "linear_lags"),
    "random_curves",
)
SHAPES = ("shapes", "shaped_counts", "shaped_hazards", "quantile", "quantiles", "linear_quantile")
CENSORING = ("competing", "weibull", "tobit", "intervals", "hurdle", "box_cox_t")
FOLDERS = {
    "kinds": KINDS,
    "options": OPTIONS,
    "terms": TERMS,
    "shapes": SHAPES,
    "censoring": CENSORING,
    "robust": ("cox_cluster", "competing_groups"),
}
# Between them, these read all that a file holds.
ASKED = (
    *("aic", "bse", "concordance", "deviance", "edf", "edf_terms", "family_params", "nobs"),
    *("fittedvalues", "null_deviance", "params", "pvalues", "random_correlations", "curves"),
    *("random_effects", "variance_components", "whole band", "tests", "error", "predict"),
    *("terms", "limits", "survival", "incidence", "quantiles", "contrast", "slopes of curves"),
)


def opened(path):
    if path.suffix == ".bcv":
        return bcv.load(path)
    return pickle.loads(gzip.decompress(path.read_bytes()))


def answers_of(fit):
    found = {verb: answer(VERBS[verb], fit) for verb in ASKED}
    return {verb: one for verb, one in found.items() if "refused" not in one}


def freeze(fit, folder, name, rows):
    fit.save(file := folder / f"{name}.bcv", data=rows)
    if folder.name == "terms":
        # These are large, and a pickle holds the same archive.
        return {file.name: answers_of(opened(file))}
    pickled = pickle.dumps(fit if rows else bcv.load(file))
    (copy := folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickled, mtime=0))
    return {path.name: answers_of(opened(path)) for path in (file, copy)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unreleased", action="store_true", help="replace this format's samples")
    parser.add_argument("folder", choices=FOLDERS)
    asked = parser.parse_args()
    folder = HERE / f"format{FORMAT}" / asked.folder
    if not asked.unreleased and folder.exists():
        parser.error("The samples exist. Raise FORMAT, or if no release has it: --unreleased")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    warnings.simplefilter("ignore", bcv.BregmanCVWarning)
    expected = {}
    for name in FOLDERS[asked.folder]:
        fit = fit_model(name, simulate(120))
        expected |= freeze(fit, folder, name, True)
        if not name.startswith("dask"):
            expected |= freeze(fit, folder, f"{name}_rowless", False)
    (folder / "expected.json.gz").write_bytes(gzip.compress(json.dumps(expected).encode(), mtime=0))


if __name__ == "__main__":
    main()
