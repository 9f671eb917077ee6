"""A model on nodes, as the record that everything downstream reads: linear in the rows' scores."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, chunks
from ..model.bounds import working_rows
from ..model.covariance import Covariance, Noise, Wanted
from ..model.estimates import Blend, Estimates, Plan, Prior
from ..model.fit import Fit, Guarded
from ..model.problem import Problem
from ..nodes.design import NodeDesign, lay_design
from ..nodes.placement import DENSE_ENTRIES
from .deletion import shifts_without_groups
from .errors import node_covariance
from .pieces import Piece, make_pieces
from .scoring import Position, solve
from .system import Absorbed, System
from .windows import TIED_MARGIN, geometry_of

# Below this leverage, a row's pull on the weights of an average is taken to be linear.
TIPPING = 0.5


@dataclass(frozen=True, eq=False)
class AdditiveFit(Fit):
    """A fit by local scoring. With no smooth or random term, it is the GLM."""

    @cached_property
    def design(self) -> NodeDesign:
        """The rows on the nodes of the estimates."""
        return lay_design(self.problem, [curves.grid for curves in self.estimates.curves])

    @cached_property
    def _scale(self) -> float:
        """The dispersion, which only local polynomials ask for."""
        plans = self.estimates.plans
        if not any(isinstance(smoother, Blend) for plan in plans for smoother in plan):
            return 1.0
        return Position(self.design, coefficients_of(self.estimates)).scale

    def _system(self, information: Floats) -> System:
        gram = self.design.gram(information)
        pieces = make_pieces(self.design, self.estimates.plans, gram.dense, self._scale, False)
        return System(Absorbed(self.design, gram, self.estimates.penalties), pieces)

    @cached_property
    def expected(self) -> System:
        """The system under the expected information."""
        return self._system(working_rows(self.problem, self.predictor)[1])

    @cached_property
    def observed(self) -> System:
        """The same smoothers, as they answer a real change in the scores."""
        if self.problem.family.form != "general":
            return self.expected
        if any(curves.grid.straight for curves in self.estimates.curves):
            # An old file's errors had the observed information inside the windows too.
            return self._system(np.abs(working_rows(self.problem, self.predictor, True)[1]))
        gram = self.design.gram(working_rows(self.problem, self.predictor, observed=True)[1])
        absorbed = Absorbed(self.design, gram, self.estimates.penalties)
        return System(absorbed, self.expected.pieces, self.expected)

    def _row_forms(self, system: System, information: Floats) -> Floats:
        """Return how far each row's linear predictor follows its own score."""
        forms = self._forms(system, system.responsive)
        if system.responsive is system.operator or (forms * information).max() < TIPPING:
            return forms
        # A row can tip an average's weights steeply, but only so far: the added pull levels off.
        held = self._forms(system, system.operator)
        room = (1 - held * information).clip(1e-12)
        return held + (forms - held) / np.hypot(1.0, (forms - held) * information / room)

    def _forms(self, system: System, operator: Floats) -> Floats:
        absorbed, design = system.absorbed, self.design
        forms = design.forms(operator)
        if design.random:
            pulled, levels = absorbed.loading @ (operator + operator.T), design.level_rows.matrix()
            for rows in chunks(len(forms), DENSE_ENTRIES // max(len(operator), 1)):
                own = levels[rows] @ absorbed.loading / 2 - design.dense(rows)
                forms[rows] += np.einsum("nk,nk->n", levels[rows] @ pulled, own)
            forms += absorbed.inverse.forms(design.level_rows)
        return forms

    @cached_property
    def leverage(self) -> Floats:
        """How far each fitted mean follows its own response."""
        leverage = working_rows(self.problem, self.predictor)[1] * self.sensitivity(False)
        return leverage.clip(0.0, 1.0, out=leverage)

    def sensitivity(self, observed: bool) -> Floats:
        """Return the derivative of each row's linear predictor in its own score."""
        information = working_rows(self.problem, self.predictor)[1]
        return self._row_forms(self.observed if observed else self.expected, information)

    def least_squares_leverage(self) -> Floats:
        """Return the leverages that the same smoothing would give in a least-squares fit."""
        weights = self.problem.weights
        # A prior or a variance is as strong as before only beside as much information.
        weights = weights * (self.problem.information(self.predictor).sum() / weights.sum())
        return weights * self._row_forms(self._system(weights), weights)

    def refit(
        self, problem: Problem, plans: tuple[Plan, ...] | None = None, rough: bool = False
    ) -> "AdditiveFit":
        """Fit other rows or responses on the same nodes, starting here."""
        if not (problem.terms or problem.randoms):
            return fit_glm(problem)
        estimates = self.estimates
        if problem.terms is self.problem.terms:
            design = replace(self.design, problem=problem)
        else:
            design = lay_design(problem, [curves.grid for curves in estimates.curves])
        start = Position(design, coefficients_of(estimates), estimates.penalties)
        plans = tuple(tuple(map(_unwidened, plan)) for plan in plans or estimates.plans)
        return AdditiveFit(problem, solve(start, plans)).knowing(design=design)

    def without_groups(self) -> Floats:
        """Return the linear predictors one Newton step toward the fit without each row's group."""
        rows = working_rows(self.problem, self.predictor)
        return self.predictor + shifts_without_groups(self.expected, *rows)

    def covariance(self, noise: Noise, wanted: Wanted, deriv: int) -> Covariance:
        """Return the covariance on the nodes, which serves any points."""
        system = self.observed if noise.robust else self.expected
        dof = []
        for number, curves in enumerate(self.estimates.curves):
            own = np.full(self.problem.terms[number].width, noise.dof)
            if noise.robust:
                # A robust variance has as many degrees of freedom as an average window has rows.
                units = self.problem.count / (len(own) * self.curve_edfs(number).max())
                own = np.minimum(own, max(units, 2.0))
            dof.append(np.tile(own, (curves.grid.slots, 1)))
        return node_covariance(system, self.estimates.curves, noise, tuple(dof), deriv)

    def variance_df(self) -> float:
        """Count what a prior or a random effect shrinks as noise that it explains."""
        system = self.expected
        if not any(piece.parts for piece in system.pieces):
            return self.edf
        hat = system.operator @ system.absorbed.gram
        squared = np.einsum("ij,ij->", system.absorbed.gram @ system.operator, hat)
        return float(squared + (self.edf - np.trace(hat) if self.problem.randoms else 0.0))

    def curve_edfs(self, number: int) -> Floats:
        """Return the degrees of freedom of each curve of a term, its level included."""
        system, places = self.expected, self.design.places[number]
        by_value = np.einsum("ij,ji->i", system.responsive[places], system.absorbed.gram[:, places])
        by_column = by_value.reshape(self.problem.terms[number].width, -1).sum(axis=1)
        return by_column.clip(0.0) + self.problem.additive

    def _lone_polynomial(self, number: int) -> tuple[Piece, Floats] | None:
        """Return a curve's one local polynomial, with the widths that it asks for."""
        piece = next(piece for piece in self.expected.pieces if piece.site.number == number)
        blend, block = piece.smoother, piece.site.block
        if not (isinstance(blend, Blend) and blend.spread is None and block.grid.is_open):
            return None
        if len(blend.smoothings) > 1 or len(self.estimates.plans[number]) > 1:
            return None
        return piece, geometry_of(block, blend.degree, 1.0).asked(blend.smoothings[0])

    def widths(self, number: int, points: Floats) -> Floats | None:
        """Return the half-width that a curve's one local polynomial asks for, if it has one."""
        found = self._lone_polynomial(number)
        return found and np.interp(points, self.design.blocks[number].grid.nodes[0], found[1])

    def guarded(self, number: int) -> Guarded | None:
        """Say where a curve's windows were widened, or given a ridge."""
        if (found := self._lone_polynomial(number)) is None:
            return None
        (piece, asked), geometry = found, found[0].parts[0][0].geometry
        assert isinstance(piece.smoother, Blend) and piece.smoother.widths is not None
        widened = piece.smoother.widths[0] > TIED_MARGIN * np.maximum(asked, geometry.floor)
        return Guarded(piece.site.block.grid.nodes[0], widened, widened & False, piece.scant)

    def evaluation(self, number: int) -> str:
        """Say at which points a term was fitted."""
        block = self.design.blocks[number]
        if block.exact:
            return f"exact, {block.grid.size:,} local fits"
        return f"mesh of {' by '.join(f'{count:,}' for count in block.grid.shape)} nodes"


def _unwidened(smoother: Blend | Prior) -> Blend | Prior:
    """Leave a lone polynomial's widths to the new data. An average's are part of what it is."""
    lone = (
        isinstance(smoother, Blend) and len(smoother.smoothings) == 1 and smoother.weights.size == 1
    )
    return replace(smoother, widths=None) if isinstance(smoother, Blend) and lone else smoother


def coefficients_of(estimates: Estimates) -> Floats:
    """Put estimates in the order of a design."""
    values = (curves.taylor[:, 0].T.ravel() for curves in estimates.curves)
    return np.concatenate([*values, estimates.constants, *estimates.effects])


def fit_glm(problem: Problem) -> AdditiveFit:
    """Fit a model of constants alone."""
    pilot = problem.pilot
    return AdditiveFit(problem, Estimates((), (), pilot.coefficients[0], bool(pilot.converged[0])))
