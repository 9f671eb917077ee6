"""The smoothers and curves of format 1, as local polynomials with a width and weight by node."""

from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from ....arrays import Floats, ones
from ....families.links import resolve_link
from ....kernels.kernels import KERNELS, Kernel
from ....kernels.mesh import interpolate
from ....local.term import mesh_nodes
from ....local.windows import asked_widths, neighbour_distance, place_windows
from ....model.basis import Basis
from ....model.estimates import Smoothing
from ....model.layout import Layout, lay_out
from ..document import Tree
from ..parts import Part

# These are facts about the release that wrote format 1, and are not to be tuned.
# Its errors were found on this many nodes per bandwidth, if that gave no more values than this.
DENSITIES = ((12, 700), (6, 1500), (3, 2500), (1.5, 4000))
# An index with no more values than this had a node at each.
DISCRETE = 32
# A window reached this far past the last node that it needed.
MARGIN = 1.1
# At an end, an averaged window was wider by one share, and gave another share of its weight to
# the next lower degree. That faded over so many windows.
END_GROWTH, END_TAPER, TAPER_REACH = 0.5, 0.4, 0.7
# In rows: the ridge of a guarded window, and that of an average of events or at a far outlier.
GUARD_RIDGE, AVERAGE_RIDGE = 0.01, 0.02


@dataclass(frozen=True)
class _Rows:
    """A term's rows, as far as they set its windows."""

    layout: Layout
    kernel: Kernel

    @property
    def width(self) -> int:
        return len(self.layout.columns)

    def widened(self, nodes: Floats, asked: Floats, degree: int, width: int) -> Floats:
        """Widen windows until they hold enough rows, and enough nodes, for `width` columns."""
        layout = replace(self.layout, columns=self.layout.columns[:width])
        for_rows = place_windows(layout, nodes, Smoothing(0.0, degree), self.kernel).widths
        for_nodes = neighbour_distance(nodes, nodes, degree + 1) * (MARGIN / self.kernel.reach)
        return np.maximum.reduce([asked, for_rows, for_nodes])


def migrate_smoothers(problem: Part, fit: Part, count: int) -> list[Tree]:
    """Return the kernel, smoothers and curves of each term."""
    weights = problem["weights"].finite(count)
    terms = [_rows(term, weights) for term in problem["terms"].each()]
    plans, additive = fit["plans"].each(len(terms)), problem["additive"].flag()
    averaged = any("nodes" in plan.value for plan in plans)
    problem["additive"].require(additive or not (averaged or len(terms) > 1))
    fits = fit["terms"].each(0 if averaged else len(terms))
    curves = fit["curves"].each(len(terms) if additive else 0)
    if averaged:
        found = list(map(_averaged, terms, plans, curves, repeat(_has_events(problem, count))))
    elif additive:
        found = _backfitted(terms, plans, fits, curves)
    else:
        found = list(map(_lone, terms, plans, fits))
    return [{"kernel": term.kernel.name, **own} for term, own in zip(terms, found, strict=True)]


def _has_events(problem: Part, count: int) -> bool:
    """Tell whether some responses are at the edge of what a link with no units can reach."""
    described, response = problem["family"]["described"], problem["response"].finite(count)
    low, high = (end.number() for end in problem["family"]["means"].each(2))
    on_edge = described["name"].text() != "gaussian" and (
        response.min() == low or response.max() == high
    )
    return bool(on_edge) and resolve_link(described["link"].value).unitless


def _rows(term: Part, weights: Floats) -> _Rows:
    term["kernel"]["type"].text(("kernel",))
    term["weights"].require(np.array_equal(term["weights"].floats(len(weights)), weights))
    index, width = term["index"].finite(len(weights)), len(term["block"]["names"].each())
    term["index"].require(width and index.min() < index.max())
    bare = lay_out(
        index, [ones(len(index))] * width, Basis(np.zeros(width), np.eye(width), True), weights
    )
    return _Rows(bare, KERNELS[term["kernel"]["name"].text(KERNELS)])


def _smoothing(saved: Part) -> Smoothing:
    size, nearest = saved["size"].positive(), saved["nearest"].flag()
    saved["size"].require(size <= 1 or size == np.inf or not nearest)
    return Smoothing(size, saved["degree"].whole(0, 3), nearest)


def _polynomial(one: Smoothing) -> Tree:
    return {"size": one.size, "degree": one.degree, "span": one.nearest, "aspect": 1.0}


def read_smoothing(saved: Part) -> Tree:
    """Describe a local polynomial."""
    return _polynomial(_smoothing(saved))


def _blend(
    smoothings: list[Smoothing],
    weights: Floats,
    widths: Floats | None = None,
    ridges: Floats | None = None,
) -> Tree:
    return {
        "kind": "local polynomials",
        "polynomials": list(map(_polynomial, smoothings)),
        "weights": weights,
        "widths": widths,
        "ridges": ridges,
        "spread": None,
    }


def _curves(nodes: Floats, taylor: Floats, straight: bool, read_from: Tree | None = None) -> Tree:
    grid, degree = {"nodes": [nodes], "errors_straight": straight}, taylor.shape[1] - 1
    return {"grid": grid, "taylor": taylor, "degree_beyond": degree, "read_from": read_from}


def _nodes(term: _Rows, saved: Part) -> Floats:
    """Read nodes, which were values of the index, and took in both of its ends."""
    nodes, values = saved.nodes(), term.layout.distinct
    saved.require(np.isin(nodes, values).all() and np.array_equal(nodes[[0, -1]], values[[0, -1]]))
    return nodes


def _local_fits(term: _Rows, plan: Part, fit: Part) -> tuple[Floats, Floats]:
    """Check every array of a term's local fits, and return their nodes and Taylor coefficients."""
    smoothing, fits, windows = _smoothing(plan), fit["fits"], fit["fits"]["windows"]
    fit["smoothing"].require(_smoothing(fit["smoothing"]) == smoothing)
    nodes, terms = _nodes(term, windows["centres"]), smoothing.degree + 1
    count, size = len(nodes), terms * term.width
    fit["exact"].require(not fit["exact"].flag() or count == len(term.layout.distinct))
    for flags in (
        windows["widened"],
        *(fits[n] for n in ("scant", "separated", "converged", "steady")),
    ):
        flags.array(("b1",), (count,))
    windows["widths"].floats(count)
    fits["pseudo"].floats(count)
    fits["inverse"].floats(count, size, size)
    fits["ridge"].maybe(Part.floats, count, size, size)
    fits["gram_inverse"].floats(count, term.width, term.width)
    scales = windows["scales"].floats(count)
    windows["scales"].require((scales > 0).all())
    powers = scales[:, None] ** np.arange(terms)
    return nodes, fits["coefficients"].floats(count, terms, term.width) / powers[:, :, None]


def _lone(term: _Rows, plan: Part, fit: Part) -> Tree:
    smoother = _blend([_smoothing(plan)], np.ones((1, 1)))
    return {"smoothers": [smoother], "curves": _curves(*_local_fits(term, plan, fit), False)}


def _backfitted(
    terms: list[_Rows], plans: list[Part], fits: list[Part], curves: list[Part]
) -> list[Tree]:
    """Curves were known at up to every row, and their errors on fewer nodes. Both are kept."""
    found, smoothings = [], list(map(_smoothing, plans))
    for number, nodes in enumerate(_error_nodes(terms, smoothings)):
        term, smoothing, saved = terms[number], smoothings[number], curves[number]
        known, local = _local_fits(term, plans[number], fits[number])
        saved["nodes"].require(np.array_equal(saved["nodes"].nodes(), known))
        taylor = saved["taylor"].floats(*local.shape)
        asked = asked_widths(term.layout, nodes, smoothing, term.kernel)
        widths = term.widened(nodes, asked, smoothing.degree, term.width)
        guarded = fits[number]["fits"]["scant"].value | fits[number]["fits"]["separated"].value
        ridges = GUARD_RIDGE * np.interp(nodes, known, guarded)
        near = interpolate(known, taylor)(nodes).T.reshape(len(nodes), *taylor.shape[1:])
        found.append(
            {
                "smoothers": [_blend([smoothing], np.ones((1, 1)), widths[None], ridges)],
                "curves": _curves(nodes, near, True, _curves(known, taylor, False)),
            }
        )
    return found


def _error_nodes(terms: list[_Rows], smoothings: list[Smoothing]) -> list[Floats]:
    for density, limit in DENSITIES:
        nodes = []
        for term, smoothing in zip(terms, smoothings, strict=True):
            values = term.layout.distinct
            if len(values) > DISCRETE:
                values = values[mesh_nodes(term.layout, values, smoothing, term.kernel, density)]
            nodes.append(values)
        size = sum(len(at) * term.width for at, term in zip(nodes, terms, strict=True))
        if size <= limit:
            break
    return [np.union1d(at[:: -(-size // limit)], at[-1:]) for at in nodes]


def _averaged(term: _Rows, plan: Part, curves: Part, events: bool) -> Tree:
    nodes = _nodes(term, plan["nodes"])
    curves["nodes"].require(np.array_equal(curves["nodes"].nodes(), nodes))
    index, tenth = term.layout.index, len(term.layout.index) // 10
    alone = neighbour_distance(index, nodes, 4) > np.ptp(index[[tenth, -1 - tenth]])
    ridges = AVERAGE_RIDGE * (alone | events)
    smoothers = [_average(term, nodes, blend, ridges) for blend in plan["columns"].each(term.width)]
    degree = max(one["degree"] for smoother in smoothers for one in smoother["polynomials"])
    taylor = curves["taylor"].floats(len(nodes), degree + 1, term.width)
    return {"smoothers": smoothers, "curves": _curves(nodes, taylor, True)}


def _average(term: _Rows, nodes: Floats, blend: Part, ridges: Floats) -> Tree:
    smoothings, adaptation = list(map(_smoothing, blend["smoothings"].each())), blend["adaptation"]
    shares = [share.positive() for share in blend["weights"].each(len(smoothings))]
    blend["weights"].require(abs(sum(shares) - 1) < 1e-9)
    adapted = adaptation.value is not None
    tapered = adapted and adaptation["tapered"].flag()
    if adapted:
        stretch, to_end = (adaptation[name].finite(len(nodes)) for name in ("stretch", "to_end"))
        adaptation["stretch"].require((stretch > 0).all())
    weights: dict[Smoothing, Floats] = {}
    widths: dict[Smoothing, Floats] = {}
    for one, share in zip(smoothings, shares, strict=True):
        asked, taper = asked_widths(term.layout, nodes, one, term.kernel), np.zeros(len(nodes))
        if adapted and np.isfinite(one.size):
            inside = to_end / (one.size * stretch * term.kernel.breadth)
            asked = one.size * stretch * (1 + END_GROWTH * np.maximum(1 - inside, 0.0))
            taper += (tapered and one.degree > 1) * END_TAPER * (1 - inside / TAPER_REACH).clip(0.0)
        # With a taper, all degrees shared the windows of a cubic.
        degree = max(one.degree, min(3, len(nodes) - 1)) if tapered else one.degree
        for part, own in ((one, 1 - taper), (replace(one, degree=one.degree - 1), taper)):
            if own.any():
                weights[part] = weights.get(part, 0.0) + share * own
                widths[part] = term.widened(nodes, asked, degree, 1)
    return _blend(
        list(weights), np.array([*weights.values()]), np.array([*widths.values()]), ridges
    )
