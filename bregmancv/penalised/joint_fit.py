"""A penalised fit with several linear predictors: its posterior, and its left-out predictions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NoReturn, cast

import numpy as np

from ..arrays import Floats, Ints, chunks
from ..errors import BregmanCVError
from ..families import Loss
from ..families.densities import Pairs
from ..families.densities.scoring import row_losses
from ..model.covariance import Covariance, Noise, Wanted
from ..model.estimates import Plan
from ..model.joint import JointProblem, predict_each
from ..model.problem import Problem
from ..model.terms import Term
from ..nodes.absorbed import Absorbed
from ..nodes.design import NodeDesign
from ..nodes.joint_influence import shifts_without_groups
from ..nodes.scores import sandwich_filling
from ..selection.choice import Choice, Request
from ..selection.criteria import (
    MOST_REFITS,
    MOST_REFITTED_ROWS,
    Scoring,
    row_errors,
)
from ..selection.resampling import Draws
from .estimates import coefficients_of
from .hypotheses import ScoredFit
from .joint import JointExpansion, JointLikelihood, some_rows
from .joint_steps import is_possible, one_step, shifted
from .newton import Penalised, without_constants
from .posterior import Posterior, in_slots
from .solve import FINEST_TOL
from .tune import tune

# A predictor rests on its weak prior if that is over this share of the precision. At an
# edge the share is 1 / (1 + the distance from the start), which is seldom under 0.1.
RESTING = 0.05
# Without the priors, a variance this many times as large says that there is no finite maximum.
UNBOUNDED = 100.0
# In standard errors: with nothing to smooth, estimates should match other programs' to many digits.
EXACT_TOL = 1e-7
# The observed information serves if it is nowhere under this share of the expected.
LEAST_OBSERVED = 0.05
# A row that one step moves by more than this many of its own standard deviations is refitted.
LONG_STEP = 0.5


@dataclass(frozen=True, eq=False)
class JointFit(ScoredFit):
    """Its `predictor` is the first of its `predictors`."""

    problem: JointProblem

    @staticmethod
    def likelihood_of(design: NodeDesign) -> JointLikelihood:
        """Return the likelihood that this kind of fit maximises."""
        return JointLikelihood(design)

    @cached_property
    def likelihood(self) -> JointLikelihood:
        """That of the fitted rows, on the nodes of the estimates."""
        return JointLikelihood(self.design)

    @cached_property
    def at(self) -> JointExpansion:
        """The likelihood at the estimates."""
        return self.likelihood.expand(coefficients_of(self.estimates))

    @cached_property
    def predictors(self) -> list[Floats]:
        """Each parameter's linear predictor."""
        return predict_each(self, self.problem)

    @cached_property
    def predictor(self) -> Floats:
        """The location's."""
        return self.predictors[0]

    def predict(self, new: Problem) -> NoReturn:
        """Refuse to add up terms that belong to different predictors."""
        self.problem.family.mean(new.response)

    def _under(self, information: Pairs) -> Posterior:
        variances = self.estimates.penalties, self.estimates.correlations
        gram = self.likelihood.joint.gram(information)
        return Posterior(Absorbed(self.design, gram, *variances), self._priors)

    @cached_property
    def _chosen(self) -> tuple[Posterior, bool]:
        """The posterior, and whether it is under the observed information, as errors should be.

        That need not be positive within a random effect's few rows, nor where a fit is poor.
        """
        expected = self._under(self.likelihood.row_information(self.at))
        pairs = self.likelihood.row_information(self.at, True)
        mixed = [number for number, one in enumerate(self.problem.predictors) if one.randoms]
        # Laplace's errors correct those of the expected information.
        if (
            self.by_laplace
            or len(mixed) > 1
            or any(pairs[number, number].min() < 0 for number in mixed)
        ):
            return expected, False
        observed = self._under(pairs)
        return (observed, True) if observed_serves(observed, expected) else (expected, False)

    @cached_property
    def expected(self) -> Posterior:
        """The posterior from which errors, degrees of freedom and left-out predictions follow."""
        posterior = self._chosen[0]
        gram, rank = posterior.absorbed.gram, len(posterior.precision)
        if np.vdot(posterior.responsive, gram) <= min(2 * rank, self.problem.count):
            return posterior
        # The candidates' spread was found under a slightly earlier information. Where a scale runs
        # to zero, a few rows outweigh the rest so far that it means nothing under this one.
        return replace(posterior, priors=[replace(one, spread=None) for one in posterior.priors])

    @cached_property
    def edf(self) -> float:
        """The sum of the leverages."""
        if self.problem.randoms:
            return float(self.leverage.sum())
        return float(np.vdot(self.expected.responsive, self.expected.absorbed.gram))

    @cached_property
    def leverage(self) -> Floats:
        """How far each row's predictors follow its own response, added over the predictors."""
        return self._one_step[0]

    @cached_property
    def _one_step(self) -> tuple[Floats, Floats, Floats]:
        posterior, pairs = self.expected, self.likelihood.row_information(self.at, self._chosen[1])
        return one_step(
            self.likelihood.joint, posterior.absorbed, posterior.responsive, self.at, pairs
        )

    def left_out(self, criterion: str) -> list[Floats]:
        """Return the predictors without each row (by one step, or refits) or its group."""
        known = vars(self).setdefault("_left_out", {})
        if criterion not in known:
            known[criterion] = self._leave_out(criterion)
        return cast(list[Floats], known[criterion])

    def _leave_out(self, criterion: str) -> list[Floats]:
        problem, posterior = self.problem, self.expected
        if criterion == "group":
            operators = posterior.absorbed, posterior.responsive
            rows = (
                np.stack(self.at.scores, 1),
                self.likelihood.row_information(self.at, self._chosen[1]),
            )
            return shifted(
                problem,
                self.predictors,
                shifts_without_groups(self.likelihood.joint, *operators, *rows),
            )
        _, shifts, lengths = self._one_step
        found, chosen = shifted(problem, self.predictors, shifts), np.arange(problem.count)
        if criterion != "loo":
            most = min(MOST_REFITS, MOST_REFITTED_ROWS // problem.count)
            chosen = np.flatnonzero(lengths > LONG_STEP**2)
            chosen = chosen[np.argsort(-lengths[chosen], kind="stable")[:most]]
        for row, values in zip(chosen, self.without_rows(chosen), strict=True):
            # Without a level's only row there is no such level, and the step stands.
            if is_possible(problem, values[:, None], np.array([row]))[0]:
                for predictor, value in zip(found, values, strict=True):
                    predictor[row] = value
        return found

    def without_rows(self, rows: Ints) -> Floats:
        """Refit without each of `rows` in turn, and return that row's predictors."""
        problem, found = self.problem, np.full((len(rows), len(self.predictors)), np.nan)
        problem = replace(problem, settings=replace(problem.settings, tol=1e-3, progress=False))
        for place, row in enumerate(rows):
            others = problem.take(np.delete(np.arange(problem.count), row))
            if not problem.density.levels or problem.response[row] in others.response:
                refit = self.refit(others)
                found[place] = np.concatenate(predict_each(refit, problem.take(row[None])))
        return found

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise BregmanCVError(
            f"The {self.problem.family.name} family has several linear predictors here, so its "
            "left-out error is by method='alo', 'loo' or 'group'."
        )

    sensitivity = least_squares_leverage = without_groups = _refuse

    def unit_of(self, number: int) -> float:
        """Return a usual size for a change in the linear predictor that has some term."""
        problem = self.problem
        has_units = problem.density.parameters[problem.owner(problem.terms[number])].has_units
        return float(np.exp(problem.predictors[1].start)) if has_units else 1.0

    def under_null(self, terms: tuple[Term, ...] | None, plans: tuple[Plan, ...]) -> "JointFit":
        """Fit with other priors. Away from the data, the observed information will not do.

        In a refit, a scale would swell to cover whatever the null model misses, and hide it. So
        where there is one, the null model is one step from this fit, under this information.
        """
        problem = self.problem if terms is None else self.problem.derived(terms=terms)
        if self.likelihood.scale_place is None:
            null = cast(JointFit, self.refit(problem, plans))
            rows = null.likelihood.row_information(null.at)
            return null.knowing(_chosen=(null._under(rows), False))
        null = JointFit(problem, replace(self.estimates, plans=plans))
        design = null.knowing(**{"design": self.design} if terms is None else {}).design
        posterior, start = (
            null._under(self.likelihood.row_information(self.at)),
            self.at.coefficients.copy(),
        )
        for old, new, place in zip(self.problem.terms, problem.terms, design.places, strict=False):
            # The intercept's curve makes up for any change in where the columns are centred.
            curves, basis = start[place].reshape(old.width, -1), old.block.basis
            curves[0] -= basis.matrix @ (basis.shift - new.block.basis.shift) @ curves
        model, gram = Penalised(posterior.absorbed, posterior.priors), posterior.absorbed.whole
        shape, score = without_constants(design, start), null.likelihood.joint.sums(self.at.scores)
        step = model.coefficients(model.solve(model.project(score + gram.times(shape)))) - shape
        at = replace(self.at, coefficients=start + step, score=score - gram.times(step))
        estimates = replace(null.estimates, constants=at.coefficients[design.constants])
        return JointFit(problem, estimates).knowing(
            design=design, at=at, _chosen=(posterior, False)
        )

    def robust_excess(self, directions: Floats, clustered: bool) -> Floats:
        """Return the residuals' covariance of the score along some directions, less the model's."""
        seen = self._score_covariance(self.problem.groups if clustered else None, 1.0)
        return directions.T @ (seen - self.expected.absorbed.gram) @ directions

    def _score_covariance(self, clusters: Ints | None, multiples: Floats | float) -> Floats:
        """Estimate that of the summed scores, from `multiples` of each row's."""
        absorbed, joint = self.expected.absorbed, self.likelihood.joint
        scores = [own * multiples for own in self.at.scores]
        if clusters is not None:
            at = replace(self.at, scores=scores)
            sums = self.likelihood.group_scores(absorbed, at, clusters, int(clusters.max()) + 1)
            return sandwich_filling(absorbed, sums, 1.0)
        pairs = combinations_with_replacement(range(len(scores)), 2)
        return sandwich_filling(
            absorbed, joint.gram({(a, b): scores[a] * scores[b] for a, b in pairs}), 1.0
        )

    def covariance(self, noise: Noise, wanted: Wanted, deriv: int) -> Covariance:
        """Return the covariance of all predictors' nodes and constants."""
        seen = self._score_covariance(noise.clusters, noise.rows) if noise.robust else None
        matrix = self.expected.covariance(noise, seen)
        pairs = zip(self.estimates.curves, self.problem.terms, strict=True)
        dof = tuple(np.full((own.grid.slots, term.width), noise.dof) for own, term in pairs)
        laplace = None if noise.robust else self._laplace_errors(1.0)
        absorbed = self.expected.absorbed
        return in_slots(matrix, absorbed, self.estimates.curves, dof, 1.0, deriv, laplace)

    def constant_variances(self) -> Floats:
        """Return for each predictor the largest variance of a mix of its whitened constants."""
        at, found = self.design.constants, []
        for one in self.problem.predictors:
            own = self.expected.operator[at, at][np.ix_(one.constants, one.constants)]
            found.append(np.linalg.eigvalsh(own).max(initial=0.0))
        return np.array(found)

    def resting(self) -> list[int]:
        """List the predictors that only their weak priors keep finite, in some direction."""
        joint, posterior, found = self.likelihood.joint, self.expected, []
        for number in np.flatnonzero(self.likelihood.precisions).tolist():
            prior = self.likelihood.precisions[number] * self.problem.weights
            gram = joint.fixed_products(number, number, prior)
            own = posterior.operator[np.ix_(joint.fixed[number], joint.fixed[number])]
            # The shares of all directions add up to the first, which is quick.
            if np.vdot(gram, own) > RESTING and np.linalg.eigvals(gram @ own).real.max() > RESTING:
                found.append(number)
        return found

    def cautions(self, held: int) -> list[str]:
        """Warn of parameters at an edge, `held` rows at the least scale, or no convergence."""
        problem = self.problem
        messages = [problem.density.parameters[number].at_edge for number in self.resting()]
        if held:
            messages.append(
                f"In {held:,} of the rows the scale runs to zero, since the location passes "
                "through them or their responses are tied. It was held near "
                f"{problem.least_scale:.2g}, so there the errors and the likelihood mean little. "
                "Give 'scale' fewer terms, merge rare levels, or model the tied values apart."
            )
        elif not self.estimates.converged:
            messages.append(
                "The fit did not converge, so the estimates may be off. Raise Control(max_iter=), "
                "or give the parameters fewer terms."
            )
        return [message for message in dict.fromkeys(messages) if message]

    def diagnose(self) -> list[str]:
        """Refuse a fit that is not finite, and list the warnings about any other."""
        likelihood, at = self.likelihood, self.at
        cure = "Give the parameters fewer terms, or limit their curves with k=."
        if not np.isfinite(at.loss):
            raise BregmanCVError(f"The fit broke down: its likelihood is not finite. {cure}")
        messages = self.cautions(likelihood.at_least_scale(at))
        start = np.zeros(len(at.coefficients))
        start[self.design.constants] = likelihood.start()
        if at.loss > likelihood.expand(start).loss + 1.0:
            messages.append(
                f"The fit is worse than constants on its own rows. Do not use it. {cure}"
            )
        return messages


def observed_serves(observed: Posterior, expected: Posterior) -> bool:
    """Tell whether the observed information is safely positive."""
    try:
        np.linalg.cholesky(observed.precision - LEAST_OBSERVED * expected.precision)
    except np.linalg.LinAlgError:
        return False
    return True


@row_errors.register
def _row_errors(
    fit: JointFit, scoring: Scoring, draws: Draws | None = None
) -> tuple[Floats, Floats]:
    apparent = losses(fit.problem, fit.predictors, scoring.loss)
    return apparent, losses(fit.problem, fit.left_out(scoring.criterion), scoring.loss) - apparent


def losses(problem: JointProblem, predictors: Sequence[Floats], loss: Loss) -> Floats:
    """Return each row's weighted loss. The deviance is minus twice the log-likelihood."""
    found, own = np.empty(problem.count), None if loss is problem.family.loss else loss
    for rows in chunks(problem.count):
        y = problem.response[rows]
        found[rows] = row_losses(problem.density, y, some_rows(predictors, rows), own)
    return found * problem.weights


def tune_jointly(
    problem: JointProblem, requests: list[Request], scoring: Scoring
) -> tuple[JointFit, list[Choice]]:
    """Choose the smoothness and fit. With nothing to smooth, a finite maximum is exact."""
    found, choices = tune(problem, requests, scoring, JointFit)
    fit = cast(JointFit, found)
    if problem.terms or problem.randoms:
        return fit, choices
    settings = problem.settings
    settings = settings if settings.tol_given else replace(settings, tol=EXACT_TOL, tol_given=True)
    with np.errstate(all="ignore"):
        exact = cast(JointFit, fit.refit(problem.derived(shrunk=False, settings=settings)))
        score, operator = exact.at.score, exact.expected.operator
        is_maximum = exact._chosen[1] and score @ operator @ score < FINEST_TOL**2
        if (
            is_maximum
            and (exact.constant_variances() <= UNBOUNDED * fit.constant_variances()).all()
        ):
            return exact, choices
    return fit, choices
