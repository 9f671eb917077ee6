import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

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
    assert [ax.get_title() for ax in axes] == ["Intercept", "x"]
    for ax, (_, rows) in zip(axes, curves.groupby("term"), strict=True):
        (curve, zero), (band, rug) = ax.lines, ax.collections
        assert_allclose(curve.get_xydata(), rows[["point", "estimate"]])
        assert list(zero.get_ydata()) == [0, 0]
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


def test_diagnostics_show_standardised_residuals(fit):
    axes = fit.plot_diagnostics().axes
    residuals = fit.resid_deviance / np.sqrt(1 - fit.leverage)
    for ax, across in ((axes[0], fit.linear_predictor), (axes[3], fit.leverage)):
        assert_allclose(ax.collections[0].get_offsets(), np.column_stack([across, residuals]))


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
    titles = ["Intercept in vc(u, w)", "w in vc(u, w)", "s(x)"]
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
