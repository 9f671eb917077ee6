"""The tables of a fit without rows, to a tree and back."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ...families.conditional import Scatter
from ...inference.hypotheses import EVERY_NULL, Verdict
from ...inference.wald import Test
from ...model.clusters import ClusterShares
from ...model.covariance import Covariance, RandomErrors
from ...model.estimates import Estimates
from ...model.levels import LevelInverse
from ...model.problem import Problem
from ...terms.kind import Kind
from ..predictions.aliases import Aliases
from ..record import Tables, TermTest
from ..summary.rendering import Facts, Remarks, Section, Summary, Table
from ..terms.regions import SIDES, Gap, Support
from .curves import describe_curves, describe_grid, read_curves, read_grid
from .document import Tree
from .matrices import Factor, FactoredCovariance
from .parts import Part

_NUMBERS = ("edf", "dispersion", "dof", "deviance", "null_deviance", "aic", "left_out")
_SECTIONS = {Facts: "facts", Table: "table", Remarks: "remarks"}


def describe_tables(tables: Tables) -> Tree:
    """Describe what is otherwise derived from the rows."""
    corrected = None
    if tables.corrected is not None:
        estimates, covariance = tables.corrected
        corrected = {
            "curves": list(map(describe_curves, estimates.curves)),
            "constants": estimates.constants,
            "effects": estimates.effects,
            "covariance": _describe_covariance(covariance),
        }
    terms = zip(tables.curve_edfs, tables.shown_levels, tables.supports, strict=True)
    return {
        **{name: getattr(tables, name) for name in _NUMBERS},
        "terms": [
            {"edfs": edfs, "shown_levels": levels, "near_data": area and area.near}
            for edfs, levels, area in terms
        ],
        "gaps": [list(map(asdict, own)) for own in tables.gaps],
        "aliases": tables.aliases and asdict(tables.aliases),
        **({"scatter": asdict(tables.scatter)} if tables.scatter else {}),
        **(
            {}
            if tables.term_tests is None
            else {"term_tests": list(map(asdict, tables.term_tests))}
        ),
        "covariances": list(map(_describe_covariance, tables.covariances)),
        "corrected": corrected,
        "nulls": list(dict.fromkeys(verdict.null for verdict in tables.verdicts)),
        "tests": [[verdict.statistic, verdict.pvalue] for verdict in tables.verdicts],
        "summary": [{"kind": _SECTIONS[type(s)], **asdict(s)} for s in tables.summary._sections],
    }


def _describe_covariance(covariance: Covariance) -> Tree:
    from scipy.sparse import coo_array

    random = None
    if covariance.random is not None:
        inverse = covariance.random.inverse
        information = coo_array(inverse.information)
        random = {
            "loading": covariance.random.loading,
            "scale": covariance.random.scale,
            "precision": inverse.precision,
            "information": information.data,
            "places": [information.row, information.col],
            "changes": covariance.random.changes,
        }
    return {
        "grids": list(map(describe_grid, covariance.grids)),
        "dof": covariance.dof,
        "matrix": asdict(covariance.factor)
        if isinstance(covariance, FactoredCovariance)
        else covariance.matrix,
        "random": random,
        "changes": covariance.changes,
        **({"clusters": asdict(covariance.clusters)} if covariance.clusters else {}),
    }


def read_tables(saved: Part, problem: Problem, estimates: Estimates) -> Tables:
    """Read what `describe_tables` wrote."""
    pairs = list(zip(saved["terms"].each(), problem.terms, strict=True))
    nulls = [one.text(EVERY_NULL) for one in saved["nulls"].each()]
    places = [
        (number, column, null)
        for number, term in enumerate(problem.terms)
        for column in range(term.width)
        for null in nulls
    ]
    tests = zip(places, saved["tests"].each(), strict=True)
    covariances = tuple(_read_covariance(part, problem) for part in saved["covariances"].each())
    saved["covariances"].require((covariances[0].random is None) != bool(problem.randoms))
    size = len(estimates.constants)
    numbers: dict[str, Any] = {name: saved[name].number() for name in _NUMBERS}
    return Tables(
        **numbers,
        curve_edfs=tuple(part["edfs"].floats(term.width) for part, term in pairs),
        covariances=covariances,
        gaps=tuple(
            tuple(_read_gap(one, term.width) for one in own.each())
            for own, term in zip(saved["gaps"].each(len(pairs)), problem.terms, strict=True)
        ),
        aliases=saved["aliases"].maybe(_read_aliases),
        scatter=_read_scatter(saved.section("scatter")),
        term_tests=_read_term_tests(saved["term_tests"]) if "term_tests" in saved.value else None,
        corrected=saved["corrected"].maybe(_read_corrected, problem, estimates),
        verdicts=[Verdict(*at, *(one.number() for one in test.each(2))) for at, test in tests],
        summary=Summary(tuple(map(_read_section, saved["summary"].each()))),
        shown_levels=tuple(
            part["shown_levels"].maybe(Part.floats, term.width, size) for part, term in pairs
        ),
        supports=tuple(
            _read_support(part["near_data"], curves.grid, term.kind)
            for (part, term), curves in zip(pairs, estimates.curves, strict=True)
        ),
    )


def _read_gap(saved: Part, width: int) -> Gap:
    low, high, margin = (saved[name].number() for name in ("low", "high", "margin"))
    saved.require(0 < high - low < np.inf, "is not an interval")
    return Gap(low, high, margin, saved["column"].whole(-1, width - 1), saved["in_tail"].flag())


def _read_aliases(saved: Part) -> Aliases:
    mixes = saved["mixes"].finite(None, None)
    return Aliases(mixes, saved["tolerances"].finite(len(mixes)))


def _read_scatter(saved: Part | None) -> Scatter | None:
    if saved is None:
        return None
    dispersion, weight = saved["dispersion"].number(), saved["common_weight"].number()
    saved.require(dispersion >= 0 and not weight <= 0, "is negative")
    return Scatter(dispersion, saved["whole"].flag(), saved["repeats"].flag(), weight)


def _read_term_tests(saved: Part) -> tuple[TermTest, ...]:
    def read(one: Part) -> TermTest:
        test = Test(*(one["test"][name].number() for name in ("df", "statistic", "pvalue", "dof")))
        one.require(not (test.pvalue < 0 or test.pvalue > 1), "is no test")
        return TermTest(one["term"].text(), one["edf"].number(), test)

    return tuple(map(read, saved.each()))


def _read_support(saved: Part, grid: Any, kind: Kind) -> Support | None:
    if kind.is_curve:
        saved.require(saved.value is None)
        return None
    cyclic = np.array([period is not None for period in grid.periods])
    near = saved.array(("b1",), (None,) * len(cyclic))
    saved.require(set(near.shape) <= set(SIDES.values()))
    return Support(kind.box(grid), cyclic, near)


def _read_corrected(
    saved: Part, problem: Problem, estimates: Estimates
) -> tuple[Estimates, Covariance]:
    curves = tuple(map(read_curves, saved["curves"].each(len(problem.terms)), problem.terms))
    constants = saved["constants"].floats(len(estimates.constants))
    covariance = _read_covariance(saved["covariance"], problem)
    pairs = zip(saved["effects"].each(), problem.randoms, strict=True)
    effects = tuple(part.floats(term.levels) for part, term in pairs)
    return replace(estimates, curves=curves, constants=constants, effects=effects), covariance


def _read_covariance(saved: Part, problem: Problem) -> Covariance:
    grids = tuple(map(read_grid, saved["grids"].each(len(problem.terms)), problem.terms))
    each = zip(saved["dof"].each(), grids, problem.terms, strict=True)
    dof = tuple(part.floats(grid.extended_size, term.width) for part, grid, term in each)
    size = sum(one.size for one in dof) + len(problem.constants.names)
    random = saved["random"].maybe(_read_random, problem, size)
    changes = tuple(one.finite(size, size) for one in saved["changes"].each())
    if not isinstance((part := saved["matrix"]).value, dict):
        pools = saved.section("clusters")
        clusters = _read_clusters(pools, size) if pools else None
        return Covariance(
            grids, dof, part.floats(size, size), random, changes=changes, clusters=clusters
        )
    rough = part["rough"].array(("f2",), (size, None))
    part.require(np.isfinite(rough).all(), "is not finite")
    factor = Factor(part["exact"].finite(size, None), part["scales"].finite(size), rough)
    return FactoredCovariance(grids, dof, factor.matrix(), random, changes=changes, factor=factor)


def _read_clusters(saved: Part, size: int) -> ClusterShares:
    root = saved["root"].finite(size, None)
    return ClusterShares(root, saved["shares"].finite(None, root.shape[1], root.shape[1]))


def _read_random(saved: Part, problem: Problem, size: int) -> RandomErrors:
    from scipy.sparse import coo_array

    levels = sum(sizes := tuple(term.levels for term in problem.randoms))
    values = saved["information"].finite(None)
    places = tuple(part.codes(len(values), levels) for part in saved["places"].each(2))
    information = coo_array((values, places), (levels, levels)).tocsr()
    inverse = LevelInverse(information, saved["precision"].finite(len(sizes), len(sizes)), sizes)
    changes = tuple(part.finite(len(sizes), len(sizes)) for part in saved["changes"].each())
    return RandomErrors(
        saved["loading"].floats(levels, size), inverse, saved["scale"].number(), changes
    )


def _read_section(saved: Part) -> Section:
    kind, title = saved["kind"].text(_SECTIONS.values()), saved["title"].text()
    if kind == "remarks":
        return Remarks(title, saved["items"].texts())
    header = saved["header"].texts() if kind == "table" else ("", "")
    rows: Any = tuple(row.texts(len(header)) for row in saved["rows"].each())
    saved.require(header and (rows or kind == "table"), "is empty")
    return (
        Table(title, header, rows, saved["footer"].text())
        if kind == "table"
        else Facts(title, rows)
    )
