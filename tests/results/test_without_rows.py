"""A file saved with data=False holds no row, and still gives what does not need one."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bregmancv as bcv
from tests.results.samples.archives import arrays_of, members
from tests.results.samples.make_samples import OWN, SAMPLED, fit_model, simulate

FEW = bcv.Control(resamples=20)
ROWS = 157
MODELS = {
    **SAMPLED,
    "robust": ("y ~ vc(u, x) + g", {"bandwidth": 0.8, "cov_type": "HC3"}),
    "random, classic": ("y ~ s(u) + (1 | block)", {"bandwidth": 0.8}),
    "trials": ("cbind(n, w) ~ s(lag)", {"family": "binomial", "bandwidth": 30, "degree": 0}),
}


def saved_without_rows(name, folder):
    formula, options = MODELS[name]
    data = simulate(ROWS)
    fit = fit_model(formula, {"control": FEW, **options}, data)
    fit.save(folder / "fit.bcv", data=False)
    return data, fit, bcv.load(folder / "fit.bcv", OWN)


def assert_same_band(found, expected, errors=0.01):
    assert (abs(found["estimate"] - expected["estimate"]) <= errors * expected["se"]).all()
    assert_allclose(found["se"], expected["se"], rtol=0.03)
    # A robust band takes its few degrees of freedom from the nearest node, which is another.
    assert_allclose(*(band["upper"] - band["lower"] for band in (found, expected)), rtol=0.05)


@pytest.mark.parametrize("name", MODELS)
def test_the_file_holds_no_row_and_gives_the_same_answers(name, tmp_path):
    data, fit, loaded = saved_without_rows(name, tmp_path)
    content = members(tmp_path / "fit.bcv")
    arrays = arrays_of(content).values()
    kept = np.concatenate([array.ravel() for array in arrays])
    assert not any(array.shape == (ROWS,) and np.isin(data["n"], array).all() for array in arrays)
    assert b"row 1" not in content["fit.json"]
    assert not np.isin([data["y"], fit.resid_response, fit.leverage], kept).any()
    # The ends of an index are kept, for the warning of extrapolation.
    assert np.isin(data["u"], kept).sum() <= 2 and np.isin(data["x"], kept).sum() <= 2

    assert str(loaded.summary()) == str(fit.summary())
    for measure in ("edf", "nobs", "deviance_explained", "aic", "scale", "bandwidths", "edf_terms"):
        np.testing.assert_array_equal(getattr(loaded, measure), getattr(fit, measure))
    assert_frame_equal(loaded.conf_int(), fit.conf_int(), rtol=1e-3)
    assert_frame_equal(loaded.test_terms(), fit.test_terms())
    assert_frame_equal(loaded.random_effects, fit.random_effects, rtol=1e-3)
    assert_same_band(loaded.predict_frame(data), fit.predict_frame(data))
    if name == "surface":
        assert_same_band(loaded.surface(), fit.surface())
    elif name != "glm":
        for band in ("pointwise", "simultaneous"):
            assert_same_band(loaded.curves(band=band), fit.curves(band=band))
        if name != "trials":
            # The nodes are placed for the curves, and a local fit's slopes are rougher.
            assert_same_band(loaded.curves(deriv=1), fit.curves(deriv=1), errors=0.05)


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    return saved_without_rows("robust", tmp_path_factory.mktemp("rowless"))


NEED_ROWS = [
    *("fittedvalues", "leverage", "resid_pearson", "resid_deviance", "resid_response"),
    *("linear_predictor", "loo_fittedvalues", "predict()", "predict(type='terms')"),
    *("predict_frame(data, interval='prediction')", "prediction_error()", "effect('u')"),
    *("prediction_error('loo', 'quadratic')", "contrast({'x': 1}, {'x': 0})"),
    *("plot_diagnostics()", "plot(residuals=True)", "curves(deriv=1, band='corrected')"),
]


@pytest.mark.parametrize("member", NEED_ROWS)
def test_whatever_needs_rows_says_so(member, fits):
    data, _, loaded = fits
    with pytest.raises(bcv.BregmanCVError, match="needs the rows"):
        eval(f"loaded.{member}", {"loaded": loaded, "data": data})


def test_it_plots_its_curves(fits):
    found, expected = (fit.plot().axes[0].lines[0].get_ydata() for fit in fits[:0:-1])
    assert_allclose(found, expected, atol=1e-3)


def test_it_cannot_be_compared(fits):
    for pair in (fits[1:], fits[:0:-1]):
        with pytest.raises(bcv.BregmanCVError, match="needs the rows"):
            bcv.compare(*pair)


def test_it_extrapolates_as_the_fit_does(fits):
    new = pd.DataFrame({"u": [-0.5, 3.5], "x": 0.5, "g": "a"})
    with pytest.warns(bcv.BregmanCVWarning, match="extrapolation"):
        assert_same_band(fits[2].predict_frame(new), fits[1].predict_frame(new))


def test_it_can_be_saved_and_copied_again(fits, tmp_path):
    data, _, loaded = fits
    loaded.save(tmp_path / "again.bcv")
    for again in (
        bcv.load(tmp_path / "again.bcv"),
        pickle.loads(pickle.dumps(loaded)),
        copy.deepcopy(loaded),
    ):
        assert again.predict_frame(data).equals(loaded.predict_frame(data))
        assert again.deviance == loaded.deviance


def test_notes_name_no_row(tmp_path):
    data = simulate(ROWS)
    data.loc["row 17", "y"] = 500
    fit = bcv.smooth_glm("y ~ x", data)
    fit.save(tmp_path / "fit.bcv", data=False)
    assert "row 17" in " ".join(str(fit.summary()).split())
    assert b"row 17" not in members(tmp_path / "fit.bcv")["fit.json"]
    assert "dominated by 1 row," in " ".join(str(bcv.load(tmp_path / "fit.bcv").summary()).split())


def test_data_is_true_or_false(fits, tmp_path):
    with pytest.raises(bcv.BregmanCVError, match="True or False"):
        fits[1].save(tmp_path / "fit.bcv", data="no")
