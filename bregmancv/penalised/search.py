"""Choose every curve's prior, in rounds: expand the likelihood, update each prior, and step."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..model.estimates import Estimates, Prior
from ..model.problem import Problem
from ..nodes.blocks import NodeBlock, lay_block
from ..nodes.design import NodeDesign
from ..nodes.folds import fold_information
from ..nodes.residuals import GROUPS_IN_CELL
from ..progress import track
from ..selection.choice import Request
from . import resolution
from .averaging import Evidence
from .criteria import by_folds
from .curves import Curve, averaged, banded, first_curves
from .estimates import estimates_of, level_of
from .kernels import Kernels
from .likelihood import Likelihood
from .newton import curve_places
from .resolution import Part
from .solve import ROUGH_VARIANCES, State, begin
from .updates import WorkingModel, sweep, working_model

ROUNDS = 20
# Priors are updated once a step is shorter than this many standard errors for each root of a row,
# and the last moved no row by more than `CALM`. A mean that is far too high falls by 1 a step.
NEAR, CALM = 0.25, 0.9
# A round has settled a curve if its degrees of freedom moved by under this share, or a quarter.
SETTLED = 0.25
# And a family parameter, if it changed a typical row's variance by less than this share.
PARAMETER_SETTLED = 0.15
# Residuals this small beside the fitted part are the nodes' own error, which more would only chase.
NOISE_FREE = 1e-9

# Makes the likelihood of a design.
Factory = Callable[[NodeDesign], Likelihood]


@dataclass
class Search:
    """A search as it goes. Curves are in the order of the parts, and of their columns."""

    problem: Problem
    parts: list[Part]
    kernels: list[Kernels]
    curves: list[Curve]
    state: State
    penalty_factor: float
    # Each row's fold, if leaving those out is the criterion.
    folds: Ints | None
    # Whether the marginal likelihood alone decides, as a banded prior needs.
    marginal: bool
    # The terms that would take more nodes than they can have.
    outgrown: tuple[int, ...] = ()
    # Whether the last rounds ended because nothing changed.
    settled: bool = True

    @property
    def design(self) -> NodeDesign:
        """The rows on the present nodes."""
        return self.state.likelihood.design

    @property
    def owners(self) -> list[tuple[int, int]]:
        """For each curve, its part and its place in that."""
        return [
            (n, place) for n, part in enumerate(self.parts) for place in range(len(part.columns))
        ]

    @property
    def edfs(self) -> Floats:
        """Each curve's degrees of freedom."""
        return np.array([curve.edf for curve in self.curves])

    def spent(self) -> float:
        """Return the degrees of freedom of the whole model."""
        effects = self.state.restricted.edf if self.state.restricted else 0.0
        return len(self.problem.constants.names) + effects + float(self.edfs.sum())

    def approach(self, near: float) -> None:
        """Step under the curves' priors, until the working model can be trusted."""
        state = self.state.with_priors([curve.prior for curve in self.curves])
        self.state = state.minimised(near * np.sqrt(state.likelihood.count), CALM)

    def update_priors(self) -> None:
        """Update the random effects' covariances, the banded priors, and then the others."""
        self.state = state = self.state.with_variances(ROUGH_VARIANCES)
        scores, components = None, list(state.model.components)
        if self.folds is not None:
            count = int(self.folds.max()) + 1
            scores = state.likelihood.group_scores(
                state.model.absorbed, state.at, self.folds, count
            )
        model, short = working_model(state.likelihood, state.model, state.at, scores), []
        for number, (part, _) in enumerate(self.owners):
            if not self.parts[part].banded:
                short.append(number)
                continue
            own, others = components[number], components[:number] + components[number + 1 :]
            curve = banded(self.curves[number], model, own.places, others, self.penalty_factor)
            self.curves[number], components[number] = curve, replace(own, prior=curve.prior)
        sweep(model, components, short, self._average)

    def _average(self, number: int, model: WorkingModel) -> Prior:
        (part, column), curve, state = self.owners[number], self.curves[number], self.state
        at, absorbed = state.model.components[number].places, state.model.absorbed
        values, spent = state.at.coefficients[at], self.spent() - curve.edf
        siblings = self.curves[number - column :][: len(self.parts[part].columns)]
        evidence = Evidence(
            model.sums[:, 0],
            model.dispersion,
            max(state.likelihood.count - spent, 2.0),
            self.penalty_factor if self.marginal else 1.0,
            curve.request.most_edf,
            sum(one.mixture.leader.sizes for one in siblings if one.mixture and one is not curve),
        )
        own = absorbed.whole.dense[at, at]
        curve = averaged(curve, self.kernels[part], column, evidence, model.gram, own, values)
        if self.folds is not None:
            block = self.design.blocks[part]
            placement, weights = block.placement, state.likelihood.rows(state.at, block.term)[1]
            by_fold = fold_information(placement, slice(column, column + 1), weights, self.folds)
            left, scores = absorbed.gram[at, at], model.sums[:, 1:].T
            curve = by_folds(curve, by_fold, scores, values, left, spent, self.penalty_factor)
        self.curves[number] = curve
        return curve.prior

    def _finer(self, number: int, thorough: bool) -> tuple[list[Part], bool]:
        """Return what a part becomes, and whether it wants more nodes than that.

        Residuals are searched for finer structure where nodes are crowded, or if `thorough`.
        """
        part, block, state = self.parts[number], self.design.blocks[number], self.state
        own = [n for n, (owner, _) in enumerate(self.owners) if owner == number]
        curves, scale = [self.curves[n] for n in own], state.likelihood.scale(state.at)
        if resolution.is_resolved(block):
            return [part], False
        crowded, side = resolution.is_crowded(block, self.edfs[own]), max(part.grid.shape)
        wanted = np.where(crowded, resolution.GROWTH[len(part.grid.nodes)] * side, 0.0)
        if (thorough or crowded.any()) and curves[0].request.most_edf == np.inf:
            most, groups = resolution.MOST_BANDED, self.problem.groups
            most = most if groups is None else min(most, (int(groups.max()) + 1) // GROUPS_IN_CELL)
            wanted = np.maximum(wanted, 1.5 * state.likelihood.cells_wanted(state.at, block, most))
        if not wanted.any():
            return [self._split(part, block, own, scale)], False
        may_band = np.array([self._may_band(n) for n in own])
        found = resolution.finer_parts(part, self.problem.terms[part.number], wanted, may_band)
        return found, found[0] is part and self.edfs[own].max() > part.grid.size / 2

    def _may_band(self, number: int) -> bool:
        """Tell whether a curve can take a banded prior, which leaves its level to the constants."""
        components, gram = self.state.model.components, self.state.model.absorbed.whole.dense
        free = self.marginal and self.curves[number].request.most_edf == np.inf
        is_open = self.parts[self.owners[number][0]].grid.is_open
        return (
            free and is_open and level_of(gram, components[number].places, components[-1].places)[1]
        )

    def _split(self, part: Part, block: NodeBlock, own: list[int], scale: float) -> Part:
        """Add nodes where a curve is sharp."""
        mixtures = [mixture for n in own if (mixture := self.curves[n].mixture)]
        if part.banded or not part.grid.is_open or part.grid.size > resolution.BANDED_FROM:
            return part
        edfs = np.array([mixture.node_edfs for mixture in mixtures])
        if (edfs[:, 1:-2] + edfs[:, 2:-1]).max(initial=0.0) < 2 * resolution.CROWDED[1]:
            return part
        places = curve_places(self.design)
        values = np.array([self.state.at.coefficients[places[n]] for n in own])
        errors = np.sqrt(scale * np.array([mixture.node_variances for mixture in mixtures]))
        grid = resolution.split_grid(block, values, errors)
        return part if grid is part.grid else replace(part, grid=grid)

    def refine(self, thorough: bool) -> bool:
        """Give more nodes to the curves that need them, and say whether any did."""
        state = self.state
        noise = state.at.squares / state.likelihood.count
        if not state.likelihood.known_scale and noise < NOISE_FREE * self.problem.units.noise:
            return False
        found = self.problem.each(lambda n: self._finer(n, thorough), range(len(self.parts)))
        self.outgrown = tuple(parts[0].number for parts, outgrown in found if outgrown)
        if all(parts[0] is old for (parts, _), old in zip(found, self.parts, strict=True)):
            return False
        self._move([part for parts, _ in found for part in parts])
        return True

    def anticipate(self, share: float) -> None:
        """Lay the nodes that would be needed, were these rows only a `share` of all."""
        scale, parts = share * self.state.likelihood.scale(self.state.at), []
        for number, (part, block) in enumerate(zip(self.parts, self.design.blocks, strict=True)):
            own = [n for n, (owner, _) in enumerate(self.owners) if owner == number]
            first = resolution.first_grid(self.problem.terms[part.number], share)
            coarse = first.size > part.grid.size and not part.banded
            parts.append(
                replace(part, grid=first) if coarse else self._split(part, block, own, scale)
            )
        if any(new is not old for new, old in zip(parts, self.parts, strict=True)):
            self._move(parts)

    def _move(self, parts: list[Part]) -> None:
        """Carry the coefficients and the priors to other nodes."""
        state, old, scale = self.state, self.design, self.state.likelihood.scale(self.state.at)
        had = {
            (self.parts[n].number, self.parts[n].columns[place]): (self.parts[n].grid, curve, at)
            for (n, place), curve, at in zip(
                self.owners, self.curves, curve_places(old), strict=True
            )
        }
        values, self.curves = [], []
        for part in parts:
            for grid, curve, at in (had[part.number, column] for column in part.columns):
                values.append(resolution.carry(state.at.coefficients[at], grid, part.grid))
                self.curves.append(curve.carried(grid, part.grid, state.at.coefficients[at], scale))
        kept = dict(zip(map(id, self.parts), self.kernels, strict=True))
        design = _lay_parts(state.likelihood.problem, self.problem, parts, kept)
        self.kernels = [
            kept.get(id(p)) or Kernels(b) for p, b in zip(parts, design.blocks, strict=True)
        ]
        likelihood, self.parts = state.likelihood.on(design), parts
        carried = likelihood.expand(
            np.concatenate([*values, state.at.coefficients[old.constants.start :]])
        )
        moved = begin(
            likelihood, carried, [curve.prior for curve in self.curves], state.covariances
        )
        self.state = replace(moved, restricted=state.restricted)

    def settle(self) -> None:
        """Run rounds until no curve's smoothness changes."""
        alone = len(self.curves) == 1 and self.state.likelihood.quadratic and self.marginal
        alone &= not self.problem.randoms
        for number in track(range(ROUNDS), None, "Smoothness", self.problem.settings.progress):
            before, last = self.edfs, self.state.at
            self.update_priors()
            self.approach(np.inf)
            # Allowing more with each round ends a cycle between two choices that score alike.
            slack = (0.25 + SETTLED * self.edfs) * max(number, 1)
            steady = number > 0 and bool((np.abs(self.edfs - before) < slack).all())
            steady = alone or (steady and self.state.likelihood.is_steady(last, self.state.at))
            if number == ROUNDS - 1:
                break
            grown = number < ROUNDS - 3 and self.refine(thorough=steady)
            moved = self.reestimate()
            if steady and not grown and moved < PARAMETER_SETTLED:
                self.settled = True
                return
        self.settled = False

    def reestimate(self) -> float:
        """Estimate any parameter that has no linear predictor, and say how far it moved."""
        state, moved = self.state.reestimated(self.spent())
        self.state = replace(state, restricted=self.state.restricted)
        pairs = zip(self.curves, state.model.priors, strict=True)
        self.curves = [replace(curve, prior=prior) for curve, prior in pairs]
        return moved

    def estimates(self, state: State) -> Estimates:
        """Gather a finished state by term."""
        return estimates_of(self.problem, self.parts, state)


def _lay_parts(
    present: Problem, whole: Problem, parts: list[Part], kept: dict[int, Kernels]
) -> NodeDesign:
    """Place the rows on the parts' grids, but for those parts that are `kept` as they were."""
    terms = tuple(
        kept[id(part)].block.term if id(part) in kept else part.of(whole.terms[part.number])
        for part in parts
    )
    problem = present.derived(terms=terms)

    def block(number: int) -> NodeBlock:
        known = kept.get(id(parts[number]))
        return known.block if known else lay_block(problem, terms[number], parts[number].grid)

    return NodeDesign(problem, tuple(problem.each(block, range(len(parts)))))


def start_search(
    problem: Problem,
    factory: Factory,
    requests: list[Request],
    penalty_factor: float,
    folds: Ints | None,
    marginal: bool,
) -> Search:
    """Lay the first nodes, and step from the constants alone under smooth priors."""
    grids = problem.each(resolution.first_grid, problem.terms)
    parts = [Part(n, tuple(range(problem.terms[n].width)), grid) for n, grid in enumerate(grids)]
    design = _lay_parts(problem, problem, parts, {})
    likelihood, coefficients = factory(design), np.zeros(design.places[-1].stop)
    coefficients[design.constants] = likelihood.start()
    state = begin(likelihood, likelihood.expand(coefficients), [], None)
    kernels, places, curves = list(map(Kernels, design.blocks)), iter(curve_places(design)), []
    for own, request in zip(kernels, requests, strict=True):
        mine = [next(places) for _ in range(own.block.term.width)]
        curves += first_curves(own, request, [state.model.absorbed.gram[at, at] for at in mine])
    state = state.with_priors([curve.prior for curve in curves])
    search = Search(problem, parts, kernels, curves, state, penalty_factor, folds, marginal)
    if not likelihood.quadratic or folds is not None:
        search.approach(NEAR)
    return search
