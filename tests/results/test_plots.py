import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import bregmancv as bcv
from tests.results.samples.make_samples import simulate


@pytest.fixture(scope="module")
def fit():
    return bcv.smooth_glm("n ~ vc(u, x)", simulate(), "poisson")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("options", [{}, {"deriv": 1, "level": 0.8, "band": "simultaneous"}])
def test_each_curve_has_a_band_a_zero_line_and_a_rug(fit, data, options):
    axes, curves = fit.plot(**options).axes, fit.curves(**options)
    assert [ax.get_title() for ax in axes] == ["s(u)", "s(u): x"]
    for ax, (_, rows) in zip(axes, curves.groupby("term"), strict=True):
        (curve, *zero), (band, rug) = ax.lines, ax.collections
        assert_allclose(curve.get_xydata(), rows[["point", "estimate"]])
        holds_level = ax is axes[0] and not options
        assert [list(line.get_ydata()) for line in zero] == ([] if holds_level else [[0, 0]])
        heights = band.get_paths()[0].vertices[:, 1]
        assert (heights.min(), heights.max()) == (rows["lower"].min(), rows["upper"].max())
        assert [mark[0, 0] for mark in rug.get_segments()] == sorted(data["u"])
        up = "first derivative (log scale)\n80% sim" if options else "coefficient (log scale)\n95%"
        assert ax.get_xlabel() == "u" and ax.get_ylabel().startswith(up)


def test_the_criterion_is_drawn_with_its_minimum(fit):
    (ax,) = fit.plot_cv().axes
    best = fit.cv_curve.query("admissible")["score"].min()
    assert_allclose(ax.lines[-1].get_xydata(), [[fit.bandwidth, best]])
    assert legend(ax)[-1] == f"minimum: {fit.bandwidth:.4g}"
    assert ax.get_ylim()[0] < best < ax.get_ylim()[1]


def test_steep_scores_are_on_a_log_scale_and_infinity_has_a_tick(data):
    data["y"] = np.sin(2 * data["u"]) + data["y"] / 50
    (ax,) = bcv.smooth_glm("y ~ s(u)", data, bandwidth=[0.3, 1, np.inf]).plot_cv().axes
    assert ax.get_yscale() == "log" and ax.get_xticklabels()[-1].get_text() == "\N{INFINITY}"


def test_diagnostics_show_standardised_residuals(data):
    fit = bcv.smooth_glm("y ~ s(u)", data, bandwidth=1)
    axes = fit.plot_diagnostics().axes
    residuals = fit.resid_deviance / np.sqrt(fit.scale * (1 - fit.leverage))
    for ax, across in ((axes[0], fit.linear_predictor), (axes[3], fit.leverage)):
        assert_allclose(ax.collections[0].get_offsets(), np.column_stack([across, residuals]))


def test_a_count_is_drawn_within_its_step_of_the_distribution(fit, data):
    chances = stats.norm.cdf(fit.plot_diagnostics().axes[0].collections[0].get_offsets()[:, 1])
    low, high = (stats.poisson.cdf(data["n"] - less, fit.fittedvalues) for less in (1, 0))
    assert stats.kstest((chances - low) / (high - low), "uniform").pvalue > 0.01
    assert ((low <= chances) & (chances <= high)).all()


def test_calibration_bins_the_left_out_predictions():
    data = simulate(400).assign(won=lambda frame: frame["y"] > frame["y"].median())
    fit = bcv.smooth_glm("won ~ u + x", data, "binomial")
    left_out = fit.loo_fittedvalues
    points = fit.plot_diagnostics().axes[2].lines[0].get_xydata()
    bins = pd.qcut(left_out, len(points), labels=False)
    assert_allclose(points, pd.concat([left_out, data["won"]], axis=1).groupby(bins).mean())


def test_partial_residuals_are_the_response_less_the_other_terms(data):
    fit = bcv.smooth_glm("y ~ s(u) + s(x)", data, bandwidth=1)
    others = fit.predict(type="terms")[["Intercept", "s(x)"]].sum(axis=1)
    marks = fit.plot(residuals=True).axes[0].collections[-1].get_offsets()
    assert_allclose(marks, np.column_stack([data["u"], data["y"] - others]), atol=1e-6)


def test_a_ratio_is_on_a_log_axis_with_a_line_at_one(fit):
    asked = {"change": {"x": 0.5}, "reference": {"x": 0}, "along": "u", "type": "ratio"}
    (ax,) = fit.plot_contrast(**asked).axes
    assert_allclose(ax.lines[0].get_xydata(), fit.contrast(**asked)[["u", "estimate"]])
    assert ax.get_yscale() == "log" and list(ax.lines[1].get_ydata()) == [1, 1]


def test_a_factor_is_points_with_bars_and_a_date_is_a_date(data):
    fit = bcv.smooth_glm("y ~ s(zoned) + g + yes", data, bandwidth="30D")
    (ax,), table = fit.plot_effect("g", by="yes").axes, fit.effect("g", by="yes")
    bars = [bar[:, 1] for marks in ax.collections for bar in marks.get_segments()]
    assert_allclose(bars, table[["lower", "upper"]])
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list(table["g"].unique())
    assert legend(ax) == ["No", "Yes"] and ax.lines[0].get_linestyle() == "None"
    assert "Apr" in [tick.get_text() for tick in fit.plot_effect("zoned").axes[0].get_xticklabels()]


def test_a_surface_is_blank_where_there_are_no_data():
    a, b = np.random.default_rng(0).random((2, 600))
    corner = pd.DataFrame({"a": a, "b": b, "y": a + np.cos(99 * b) / 9}).query("a + b < 1")
    fit = bcv.smooth_glm("y ~ te(a, b)", corner)
    drawn = np.vstack([path.vertices for path in fit.plot().axes[0].collections[0].get_paths()])
    for points in (drawn, fit.surface()[["a", "b"]].to_numpy()):
        assert 1 < points.sum(axis=1).max() < 1.3
    with pytest.warns(bcv.BregmanCVWarning, match=r"1 of the points lie far from the data of te"):
        fit.predict({"a": [0.2, 0.9], "b": [0.2, 0.9]})


@pytest.mark.parametrize("seed", range(3))
def test_the_labels_of_error_contours_do_not_overlap(seed):
    a, b, noise = np.random.default_rng(seed).normal(size=(3, 1500))
    figure = bcv.gam("y ~ te(a, b)", {"a": a, "b": b, "y": np.sin(2 * a) * b + noise}).plot()
    figure.canvas.draw()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert boxes and [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_a_curve_beside_the_year_is_shown_at_the_mean_year(data):
    data["year"] = 2005 + data["x"]
    far, near = (
        bcv.smooth_glm(f"y ~ s(u) + {x}", data, bandwidth=1) for x in ("year", "center(year)")
    )
    bands = (one.plot().axes[0].collections[0].get_paths()[0].vertices for one in (far, near))
    assert_allclose(*bands, atol=1e-5)
    assert far.curves()["se"].min() > 100 * near.curves()["se"].max()
    assert "at the means of the constant terms" in str(far.summary())


def test_a_fit_saved_without_rows_draws_all_but_the_rows(data, tmp_path):
    fit = bcv.smooth_glm("y ~ s(u) + te(x, w) + (1 | block)", data)
    fit.save(tmp_path / "fit.bcv", data=False)
    whole, bare = (one.plot().axes for one in (fit, bcv.load(tmp_path / "fit.bcv")))
    assert_allclose(whole[0].lines[0].get_xydata(), bare[0].lines[0].get_xydata(), atol=1e-3)
    # The rug is missing, and so are the map's points.
    assert [
        len(a.collections) - len(b.collections) for a, b in zip(whole[:2], bare[:2], strict=True)
    ] == [1, 1]


def test_a_band_that_explodes_leaves_the_frame(data):
    data.loc["row 0", "u"] = data["u"].max() + 2
    fit = bcv.smooth_glm("n ~ s(u)", data, "poisson", bandwidth=0.7, cov_type="HC3")
    table, top = fit.effect("u"), fit.plot_effect("u").axes[0].get_ylim()[1]
    assert table["estimate"].median() < top < table["upper"].max() / 2


def test_thinning_keeps_the_outlier():
    data = simulate(9000)
    data.loc["row 77", "y"] = 50.0
    ax = bcv.smooth_glm("y ~ x", data).plot_diagnostics().axes[0]
    points = np.vstack([marks.get_offsets() for marks in ax.collections])
    assert len(points) < 4200 and points[:, 1].max() > 30 and "thinned" in ax.get_title()


@pytest.mark.parametrize(("name", "count"), [("plot", 2), ("plot_cv", 1), ("plot_diagnostics", 4)])
def test_given_axes_are_used_and_counted(fit, name, count):
    figure, axes = pyplot.subplots(1, count)
    assert getattr(fit, name)(ax=axes) is figure
    assert all(ax.has_data() for ax in figure.axes) and len(pyplot.get_fignums()) == 1
    with pytest.raises(bcv.BregmanCVError, match=f"holds 3 axes, but this plot has {count}"):
        getattr(fit, name)(pyplot.subplots(3)[1])
    with pytest.raises(bcv.BregmanCVError, match="must be a matplotlib Axes"):
        getattr(fit, name)(figure)


def test_dates_are_shown_as_dates_and_bandwidths_as_days(data):
    fit = bcv.smooth_glm("y ~ s(zoned)", data, bandwidth="20D")
    assert "Apr" in [tick.get_text() for tick in fit.plot().axes[0].get_xticklabels()]
    assert legend(fit.plot_cv().axes[0]) == ["fixed: 20 days"]


def test_additive_and_accurate_fits_name_each_panel(data):
    fit = bcv.smooth_glm("y ~ vc(u, w) + s(x)", data, preset="accurate", bandwidth=[1, 3], degree=1)
    titles = ["s(u)", "s(u): w", "s(x)"]
    assert [ax.get_title() for ax in fit.plot().axes] == titles
    assert [ax.get_title() for ax in fit.plot_cv().axes] == list(fit.bandwidths.index)


def test_names_stay_text(data):
    data = data.rename(columns={"u": "<b>$a_$&", "x": "$b^$"})
    fit = bcv.smooth_glm("y ~ vc(`<b>$a_$&`, `$b^$`)", data, bandwidth=1)
    for figure in (fit.plot(), fit.plot_cv()):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(drawn := io.StringIO(), format="svg")
        assert "&lt;b&gt;$a_$&amp;" in drawn.getvalue() and "$b^$" in drawn.getvalue()


@pytest.mark.parametrize("name", ["plot", "plot_cv"])
def test_a_glm_has_no_curve_to_plot(name, data):
    with pytest.raises(bcv.BregmanCVError, match="has no smooth term"):
        getattr(bcv.smooth_glm("y ~ x", data), name)()
    assert not pyplot.get_fignums()
