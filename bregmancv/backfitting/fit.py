"""A model on nodes, as the record that everything downstream reads: linear in the rows' scores."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..model.bounds import working_rows
from ..model.covariance import Covariance, Noise, Wanted
from ..model.estimates import Blend, Estimates, Plan, Prior
from ..model.fit import Fit, Guarded
from ..model.gaps import with_gaps
from ..model.problem import Problem
from ..nodes.absorbed import Absorbed
from ..nodes.design import NodeDesign, lay_design
from ..nodes.influence import averaged_forms, shifts_without_groups
from .errors import node_covariance
from .scoring import Iterate, solve
from .smoothers import SmootherBlock, make_smoothers
from .system import System
from .variances import least_dispersion
from .windows import TIED_MARGIN, geometry_of


@dataclass(frozen=True, eq=False)
class AdditiveFit(Fit):
    """A fit by local scoring. With no smooth or random term, it is the GLM."""

    @cached_property
    def design(self) -> NodeDesign:
        """The rows on the nodes of the estimates."""
        return lay_design(self.problem, [curves.grid for curves in self.estimates.curves])

    @cached_property
    def iterate(self) -> Iterate:
        """The estimates, with the rows' scores and information there."""
        return Iterate(self.design, coefficients_of(self.estimates), self.estimates.penalties)

    @cached_property
    def _scale(self) -> float:
        """The dispersion against which windows are measured. Its rows are not kept."""
        return replace(self.iterate).scale if self.estimates.plans else 1.0

    def _system(self, information: Floats) -> System:
        gram = self.design.gram(information)
        smoothers = make_smoothers(
            self.design, self.estimates.plans, gram.dense, self._scale, False
        )
        return System(Absorbed(self.design, gram, self.estimates.penalties), smoothers)

    @cached_property
    def expected(self) -> System:
        """The system under the expected information."""
        return self._system(working_rows(self.problem, self.predictor)[1])

    @cached_property
    def observed(self) -> System:
        """The same smoothers, as they follow a real change in the scores."""
        if self.problem.glm.form != "general":
            return self.expected
        if any(curves.grid.straight for curves in self.estimates.curves):
            # An old file's errors had the observed information inside the windows too.
            return self._system(np.abs(working_rows(self.problem, self.predictor, True)[1]))
        gram = self.design.gram(working_rows(self.problem, self.predictor, observed=True)[1])
        absorbed = Absorbed(self.design, gram, self.estimates.penalties)
        return System(absorbed, self.expected.smoothers, self.expected)

    def _row_forms(self, system: System, information: Floats) -> Floats:
        """Return how far each row's linear predictor follows its own score."""
        return averaged_forms(system.absorbed, system.operator, system.jacobian, information)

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
        # A random effect's ridge is as strong as before only beside as much information.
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
        start = Iterate(design, coefficients_of(estimates), estimates.penalties)
        plans = tuple(tuple(map(_unwidened, plan)) for plan in plans or estimates.plans)
        return AdditiveFit(problem, solve(start, plans)).knowing(design=design)

    def without_groups(self) -> Floats:
        """Return the linear predictors one Newton step toward the fit without each row's group."""
        system, rows = self.expected, working_rows(self.problem, self.predictor)
        return self.predictor + shifts_without_groups(system.absorbed, system.jacobian, *rows)

    def covariance(self, noise: Noise, wanted: Wanted, deriv: int) -> Covariance:
        """Return the covariance on the nodes, which serves any points."""
        return with_gaps(self.sandwich(noise, deriv), self, noise.scale, deriv)

    def sandwich(self, noise: Noise, deriv: int) -> Covariance:
        """Return the covariance with no allowance for gaps in the indexes."""
        system = self.observed if noise.robust else self.expected
        dof = []
        for number, curves in enumerate(self.estimates.curves):
            own = np.full(self.problem.terms[number].width, noise.dof)
            if noise.robust:
                # A robust variance has as many degrees of freedom as an average window has rows.
                units = self.problem.count / (len(own) * self.curve_edfs(number).max())
                own = np.minimum(own, max(units, 2.0))
            dof.append(np.tile(own, (curves.grid.extended_size, 1)))
        return node_covariance(system, self.estimates.curves, noise, tuple(dof), deriv)

    def least_dispersion(self) -> float:
        """Return the dispersion at which each random term's variance fits within its bound."""
        effects = self.estimates.effects
        return least_dispersion(self.expected, np.concatenate(effects)) if effects else 0.0

    def variance_df(self) -> float:
        """Return ``trace(A G A' G)``. What a random effect shrinks counts as noise explained."""
        system = self.expected
        if not system.smoothers:
            return self.edf
        hat = system.operator @ system.absorbed.gram
        squared = np.einsum("ij,ij->", system.absorbed.gram @ system.operator, hat)
        return float(squared + (self.edf - np.trace(hat) if self.problem.randoms else 0.0))

    def curve_edfs(self, number: int) -> Floats:
        """Return the degrees of freedom of each curve of a term, its level included."""
        system, places = self.expected, self.design.places[number]
        by_value = np.einsum("ij,ji->i", system.jacobian[places], system.absorbed.gram[:, places])
        by_column = by_value.reshape(self.problem.terms[number].width, -1).sum(axis=1)
        return by_column.clip(0.0) + self.problem.additive

    def _lone_polynomial(self, number: int) -> tuple[SmootherBlock, Floats] | None:
        """Return a curve's one local polynomial, with the widths that it asks for."""
        smoother = next(one for one in self.expected.smoothers if one.component.number == number)
        blend, block = smoother.spec, smoother.component.block
        if not (isinstance(blend, Blend) and blend.spread is None and block.grid.is_open):
            return None
        if len(blend.smoothings) > 1 or len(self.estimates.plans[number]) > 1:
            return None
        return smoother, geometry_of(block, blend.degree, 1.0).asked(blend.smoothings[0])

    def widths(self, number: int, points: Floats) -> Floats | None:
        """Return the half-width that a curve's one local polynomial asks for, if it has one."""
        found = self._lone_polynomial(number)
        return found and np.interp(points, self.design.blocks[number].grid.nodes[0], found[1])

    def guarded(self, number: int) -> Guarded | None:
        """Say where a curve's windows were widened, or given a ridge."""
        if (found := self._lone_polynomial(number)) is None:
            return None
        (smoother, asked), geometry = found, found[0].parts[0][0].geometry
        assert isinstance(smoother.spec, Blend) and smoother.spec.widths is not None
        widened = smoother.spec.widths[0] > TIED_MARGIN * np.maximum(asked, geometry.floor)
        return Guarded(
            smoother.component.block.grid.nodes[0], widened, widened & False, smoother.scant
        )

    def evaluation(self, number: int) -> str:
        """Say at which points a term was fitted."""
        block = self.design.blocks[number]
        if block.exact:
            return f"exact, {block.grid.size:,} local fits"
        return f"mesh of {' by '.join(f'{count:,}' for count in block.grid.shape)} nodes"


def _unwidened(spec: Blend | Prior) -> Blend | Prior:
    """Leave a lone polynomial's widths to the new data. An average's are part of what it is."""
    if isinstance(spec, Blend) and spec.weights.size == 1:
        return replace(spec, widths=None)
    return spec


def coefficients_of(estimates: Estimates) -> Floats:
    """Put estimates in the order of a design."""
    values = (curves.taylor[:, 0].T.ravel() for curves in estimates.curves)
    return np.concatenate([*values, estimates.constants, *estimates.effects])


def fit_glm(problem: Problem) -> AdditiveFit:
    """Fit a model of constants alone."""
    pilot = problem.pilot
    return AdditiveFit(problem, Estimates((), (), pilot.coefficients[0], bool(pilot.converged[0])))
