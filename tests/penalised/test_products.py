"""Product terms: what each must satisfy exactly, and what is refused. The data are simulated."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import ndtr

import bregmancv as bcv
from bregmancv.nodes import row_placement
from bregmancv.terms import neighbours as maps
from bregmancv.terms.spectra import Spectrum


def lattice(side):
    cells = {(i, j): f"r{i}c{j}" for i in range(side) for j in range(side)}
    steps = ((0, 1), (1, 0), (0, -1), (-1, 0))
    return {
        name: [cells[i + di, j + dj] for di, dj in steps if (i + di, j + dj) in cells]
        for (i, j), name in cells.items()
    }


def simulate(rows=400, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.random((rows, 4)), columns=list("abce"))
    across, up = (5 * data[["a", "b"]]).astype(int).to_numpy().T
    return data.assign(
        g=random.choice(list("pqr"), rows),
        area=[f"r{i}c{j}" for i, j in zip(across, up, strict=True)],
        lat=160 * data.a - 80,
        lon=60 * data.b - 30,
        y=np.sin(4 * data.a) * np.cos(2 * data.b) + data.c + random.normal(0, 0.2, rows),
    )


DATA, NB = simulate(), lattice(5)


def fit(terms, data=DATA, nb=NB):
    return bcv.gam(f"y ~ {terms}", data)


@pytest.mark.parametrize("areas", [None, 0])
def test_the_derivatives_of_the_variances_are_those_of_differences(areas):
    random = np.random.default_rng(1)
    varies = random.integers(2, size=(20, 2)) * 1.0
    spectrum = Spectrum(random.exponential(30, (20, 2)) * varies, varies, 2, areas)
    at = spectrum.hyperprior[0] + 0.3
    numerical = approx_fprime(at, lambda one: spectrum.log_variances(one)[0], 1e-7)
    assert_allclose(spectrum.log_variances(at)[1], numerical, atol=1e-4)


@pytest.mark.parametrize("terms", ["te(a, b, c) + g + s(e)", "vc((a, b, c), e) + (1 | g)"])
def test_a_design_that_is_never_held_gives_the_same_fit(terms, monkeypatch):
    whole = fit(terms).predict_frame(DATA)
    monkeypatch.setattr(row_placement, "HELD_ENTRIES", 0)
    monkeypatch.setattr(row_placement, "DENSE_ENTRIES", 5000)
    monkeypatch.setattr("bregmancv.nodes.design.SMALL_DESIGN", 0)
    assert_allclose(fit(terms).predict_frame(DATA), whole, atol=1e-5)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e6]))
def test_units_labels_and_the_order_of_rows_and_indexes_change_nothing(seed, unit):
    data = simulate(200, seed)
    other = data.assign(a=unit * (data.a + 3), g=data.g.map({"p": "z", "q": "y", "r": "x"}))
    ours = fit("te(a, b, c) + s(e, g, bs='sz')", data).fittedvalues
    theirs = fit("te(c, a, b) + s(g, e, bs='sz')", other[::-1]).fittedvalues
    assert_allclose(theirs[ours.index], ours, atol=2e-3)


def test_the_basis_grows_to_follow_detail_along_one_index():
    data = simulate(2500)
    truth = np.sin(30 * data.a) * data.b + data.c
    model = fit(
        "te(a, b, c)", data.assign(y=truth + np.random.default_rng(1).normal(0, 0.05, 2500))
    )
    assert np.std(model.fittedvalues - truth) < 0.015


def test_detail_that_no_basis_holds_is_warned_of():
    data = simulate(1500)
    data["y"] += 0.5 * np.abs(np.sin(25 * data.a)) ** 0.3 + np.sin(130 * data.a)
    with pytest.warns(bcv.BregmanCVWarning, match="finer detail along 'a' and 'g'"):
        fit("s(a, g, bs='sz')", data.assign(y=data.y * (data.g == "p") - data.y * (data.g == "q")))


def test_an_interaction_has_no_main_effects_and_is_tested_alone():
    model = fit("s(a) + s(b) + s(c) + ti(a, b) + ti(a, c)")
    for held, free in (("a", "b"), ("b", "a")):
        along = model.surface("ti(a, b)", {held: 0.3, free: DATA[free]})["estimate"]
        assert abs(along.mean()) < 1e-9 < along.std()
    pvalues = model.anova().set_index("term")["pvalue"]
    assert pvalues["ti(a, b)"] < 1e-9 and pvalues["ti(a, c)"] > 0.05
    assert_allclose(fit("ti(a) + ti(b)").fittedvalues, fit("s(a) + s(b)").fittedvalues)


def test_a_product_leaves_to_a_curve_its_main_effect():
    model = fit("s(c) + te(a, b, c)")
    assert np.ptp(model.curves()["estimate"]) == pytest.approx(1, abs=0.15)


def test_departures_add_to_zero_over_the_levels():
    data = DATA.assign(y=DATA.y + (DATA.g == "p") * np.cos(5 * DATA.e))
    table = fit("s(e) + s(e, g, bs='sz')", data).surface().pivot(index="e", columns="g")
    assert_allclose(table["estimate"].sum(axis=1), 0, atol=1e-10)
    truth = np.cos(5 * table.index)
    assert np.abs(table["estimate", "p"] - table["estimate", "q"] - truth).mean() < 0.15


def test_the_globe_has_no_edge_at_the_date_line():
    moved = DATA.assign(lon=(DATA.lon + 360) % 360 - 180)
    ours, theirs = (fit("s(lat, lon, bs='sos')", data).fittedvalues for data in (DATA, moved))
    assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize(("terms", "edf"), [("s(a, k=6", 6), ("te(a, b, k=c(3, 4)", 12)])
def test_without_a_penalty_a_term_is_least_squares_on_k_functions(terms, edf):
    model = fit(f"{terms}, fx=TRUE)")
    assert model.edf == pytest.approx(edf)
    assert model.resid_response @ model.fittedvalues == pytest.approx(0, abs=1e-6)


def test_two_functions_with_no_penalty_are_a_line():
    ours, line = fit("s(a, k=2, fx=TRUE)"), fit("a")
    assert_allclose(
        *(one.predict_frame(DATA)[["estimate", "se"]] for one in (ours, line)), atol=1e-6
    )
    assert_allclose(ours.curves(deriv=1)["estimate"], line.params["a"], rtol=1e-6)


def test_a_pinned_curve_is_zero_there_and_predicts_as_before():
    pinned, free = fit("s(a, pc=0.25) + s(c)"), fit("s(a) + s(c)")
    parts = pinned.predict({"a": [0.25], "c": [0.5]}, "terms")
    assert parts["s(a)"].item() == pytest.approx(0, abs=1e-12)
    assert_allclose(pinned.predict_frame(DATA), free.predict_frame(DATA), atol=2e-3)


def test_every_way_to_give_the_neighbours_gives_one_fit():
    pairs = pd.DataFrame([(one, other) for one in NB for other in NB[one] if one < other])
    expected, names = fit("s(area, neighbours=nb)").fittedvalues, list(NB)
    for nb in (pairs, SimpleNamespace(neighbors=NB)):
        assert_allclose(fit("s(area, neighbours=nb)", nb=nb).fittedvalues, expected, atol=1e-6)
    from_one = {name: [names.index(other) + 1 for other in NB[name]] for name in NB}
    mgcv = fit("s(area, bs='mrf', xt=list(nb=nb))", nb=from_one)
    assert_allclose(mgcv.fittedvalues, expected)


def test_an_empty_area_follows_its_neighbours_and_an_empty_island_knows_nothing():
    data = DATA[DATA.area != "r1c0"]
    model = fit("s(area, neighbours=nb)", data, NB | {"isle": []})
    table = model.surface().set_index("area")
    assert table["estimate"]["r1c0"] == pytest.approx(table["estimate"][NB["r1c0"]].mean(), abs=0.2)
    found = model.contrast({"area": "r1c0"}, {"area": "r1c1"})["estimate"].item()
    assert found == pytest.approx(table["estimate"]["r1c0"] - table["estimate"]["r1c1"])
    assert table["se"]["isle"] > table["se"]["r1c0"] > 1.3 * table["se"]["r1c1"]
    assert table["estimate"]["isle"] == pytest.approx(table["estimate"][list(NB)].mean())


def test_sparse_algebra_finds_the_smoothest_patterns_of_a_large_map(monkeypatch):
    monkeypatch.setattr(maps, "MOST_PATTERNS", 40)
    cells = np.arange(400).reshape(20, 20)
    pairs = [(cells[:-1], cells[1:]), (cells[:, :-1], cells[:, 1:])]
    links = np.vstack([np.column_stack([one.ravel(), other.ravel()]) for one, other in pairs])
    monkeypatch.setattr(maps, "DENSE_AREAS", 0)
    squares = maps.Neighbours(401, links).patterns[1]
    along = 2 - 2 * np.cos(np.pi * np.arange(20) / 20)
    exact = np.sort(np.add.outer(along, along), axis=None)[1:40]
    assert squares[0] == 0
    assert_allclose(squares[1:] / squares[1], exact / exact[0], rtol=5e-3)


@pytest.mark.parametrize(
    ("terms", "nb", "message"),
    [
        ("s(area, neighbours=nb)", NB | {"r0c0": ["r0c1"]}, "'r1c0' lists 'r0c0', which does not"),
        ("s(area, neighbours=nb)", NB | {"x": ["nowhere"]}, "'x' touches 'nowhere'"),
        ("s(area, neighbours=nb)", lattice(4), "'area' has 'r0c4'.*add it to the neighbours"),
        ("s(area, neighbours=nb)", [1, 2], "must be a dict"),
        ("s(area, bs='mrf', xt=list(penalty=nb))", NB, "no penalty"),
        ("s(area, a, neighbours=nb)", NB, "Areas are one index"),
        ("s(I(2 * lat), lon, bs='sos')", NB, "latitude comes first"),
        ("s(a, b, bs='sz')", NB, r"write C\(g\)"),
        ("te(a, b, c, d=c(1, 1))", NB, "add up to 3"),
        ("s(a, pc=3)", NB, "pc lies outside"),
        ("s(round(2 * a), k=5, fx=TRUE)", NB, "can carry 3"),
        ("te(a, b, mc=c(0, 1))", NB, r"mc= belongs in ti\(\)"),
    ],
)
def test_refusals(terms, nb, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        fit(terms, nb=nb)


def test_a_hazard_ratio_can_change_with_time_and_two_more_indexes(tmp_path):
    data, random = simulate(1500), np.random.default_rng(2)
    # The log hazard ratio of a is 2 until the time 0.5, and then 0.
    early, late = random.exponential(np.exp(1 - 2 * data.a)), random.exponential(size=1500)
    data["time"] = np.where(early < 0.5, early, 0.5 + late)
    model = bcv.gam("Surv(time) ~ te(a, b, time)", data)
    found = model.contrast({"a": 0.9}, {"a": 0.1}, along="time", at=[0.15, 1.5])
    assert (np.abs(found["estimate"] - [1.6, 0.0]) < 3 * found["se"]).all()
    assert found["estimate"].diff().iloc[1] < -1
    model.save(tmp_path / "fit", data=False)
    each = (
        one.predict(data[:3], "survival", times=[1.0])
        for one in (model, bcv.load(tmp_path / "fit"))
    )
    assert_allclose(*each, atol=0.01)


def test_areas_are_not_found_in_the_differences_between_a_few_subjects():
    random, ids, pvalues = np.random.default_rng(0), np.arange(8).repeat(8), []
    for _ in range(12):
        data = pd.DataFrame({"id": ids, "area": random.choice(list(NB), 8, replace=False)[ids]})
        data["y"] = random.normal(size=8)[ids] + random.normal(size=64)
        model = fit("(1 | id) + s(area, neighbours=nb)", data)
        pvalues += [model.anova()["pvalue"].iloc[0], model.test_terms("zero")["pvalue"].item()]
    assert np.mean(np.array(pvalues) < 0.05) < 0.1


def test_very_uneven_precisions_help_a_fit():
    random, data = np.random.default_rng(3), simulate(250)
    truth, weights = np.sin(7 * data.a) * np.cos(4 * data.b) + data.c, random.lognormal(0, 2, 250)
    data = data.assign(y=truth + random.normal(0, 0.5 / np.sqrt(weights)), w=weights)
    weighted, plain = (bcv.gam("y ~ te(a, b, c)", data, weights=w) for w in ("w", None))
    assert np.std(weighted.fittedvalues - truth) < 0.6 * np.std(plain.fittedvalues - truth)


def test_a_far_row_does_not_blur_a_term_with_one_length():
    far = DATA.assign(a=DATA.a.mask(DATA.index == 0, 60.0))
    with pytest.warns(UserWarning, match="ranges of its indexes differ"):
        ours = fit("s(a, b, c)", far).fittedvalues
    assert np.std((ours - fit("s(a, b, c)", DATA).fittedvalues)[1:]) < 0.03


@pytest.mark.filterwarnings("ignore:.*ranges of its indexes differ")
@pytest.mark.parametrize("term", ["te(a, b, c)", "s(a, b, c)"])
def test_long_tails_leave_room_for_the_crowded_rows(term):
    random = np.random.default_rng(3)
    normal = random.normal(size=(300, 3))
    ranks = ndtr(normal)
    truth = np.sin(6 * ranks[:, 0]) * ranks[:, 1] + np.cos(5 * ranks[:, 2])
    data = pd.DataFrame(np.exp(1.2 * normal), columns=list("abc"))
    data["y"] = truth + random.normal(0, 0.3, 300)
    assert np.std(bcv.gam(f"y ~ {term}", data).fittedvalues - truth) < 0.115
