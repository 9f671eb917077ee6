"""The compiled loops over the rows give NumPy's answers."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.kernels.mesh import LOOKUP_CELLS, locate
from bregmancv.nodes import compiled, tables


def test_whole_fits_agree(monkeypatch):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((70_001, 6)), columns=list("uvabxw"))
    data["y"] = random.poisson(np.exp(np.sin(5 * data.u) + data.v * data.x + data.a * data.b))

    def fitted():
        formula = "y ~ s(u) + vc(v, x) + te(a, b)"
        fit = bcv.smooth_glm(formula, data, "poisson", weights="w", bandwidth=0.3)
        return fit.predict_frame(data[:50])

    plain, calls, loop = fitted(), [], compiled.add_rows
    monkeypatch.setattr(tables, "COMPILED_ROWS", 0)
    monkeypatch.setattr(compiled, "add_rows", lambda *given: calls.append(loop(*given)))
    assert_allclose(fitted(), plain, rtol=1e-6, atol=1e-8)
    assert calls
    assert len(loop.dispatcher.signatures) == len(compiled.add_cells.dispatcher.signatures) == 1


def test_the_lookup_table_finds_what_a_search_does():
    random = np.random.default_rng(0)
    edges = np.sort(random.lognormal(0, 2, 3000))
    points = np.concatenate([edges, [-1.0, 1e9], random.lognormal(0, 2, LOOKUP_CELLS)])
    expected = np.maximum(edges.searchsorted(points, "right") - 1, 0)
    assert (locate(edges, points) == expected).all()
