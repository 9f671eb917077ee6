"""A fit to all partitions: search the sample, carry that search on with sums, and finish."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..arrays import Floats
from ..families.discrete import is_whole
from ..inference.sampling import Inference
from ..model.covariance import Covariance, Noise, Wanted
from ..model.estimates import Estimates, Plan
from ..model.joint import JointProblem
from ..model.problem import Problem
from ..model.terms import Term
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram, NodeDesign, lay_design
from ..nodes.scores import sandwich_filling
from ..penalised.estimates import coefficients_of, estimates_of
from ..penalised.fit import PenalisedFit
from ..penalised.hypotheses import ScoredFit
from ..penalised.likelihood import Expansion
from ..penalised.posterior import Posterior, in_slots
from ..penalised.resolution import Part
from ..penalised.solve import begin, finish
from ..penalised.tune import conclude
from ..penalised.variances import conditional_gradient
from ..selection.choice import Choice, Request
from ..selection.criteria import Scoring
from .likelihood import Anchor, Source, Summed
from .shapes import Shape
from .sums import Finish, Totals

# The last pass is made again if the step after it leaves an error of more standard errors than
# this, but only so many times.
FINAL_ERROR, MOST_LAST_PASSES = 0.05, 4
# Or if a family's parameter, which takes no step after it, would move by more of them than this.
FINAL_STEP = 0.1


@dataclass(frozen=True, eq=False)
class SummedFit(ScoredFit):
    """Estimates from all rows. Its `problem` is the sample, and its errors come from sums."""

    likelihood: Summed

    # The kind of fit that searches the sample, and the likelihood that carries the search on.
    kinds: ClassVar[tuple[type[PenalisedFit], type[Summed]]] = PenalisedFit, Summed

    @property
    def design(self) -> NodeDesign:
        """The sample on the nodes of the estimates."""
        return self.likelihood.design

    def likelihood_at(self, design: NodeDesign) -> Summed:
        """Return the quadratic model of the last pass."""
        return self.likelihood

    @cached_property
    def at(self) -> Expansion:
        """The likelihood at the estimates."""
        return self.likelihood.expand(coefficients_of(self.estimates))

    @property
    def events(self) -> int:
        """The number of rows."""
        return self.likelihood.count

    @cached_property
    def totals(self) -> Totals:
        """Those of the last pass."""
        sums = self.likelihood.anchor.sums
        assert sums.totals is not None
        return sums.totals

    @cached_property
    def edf(self) -> float:
        """The sum of all rows' leverages, as the trace of the posterior times the information."""
        absorbed, responsive = self.expected.absorbed, self.expected.responsive
        if not absorbed.penalties:
            return float(np.vdot(responsive, absorbed.gram))
        shared = absorbed.loading.T @ absorbed.inverse.penalise(absorbed.loading)
        own = np.vdot(conditional_gradient(absorbed), self.estimates.level_covariance)
        return float(np.vdot(responsive, absorbed.gram - shared) + own)

    @property
    def scale(self) -> float:
        """The dispersion that model-based errors use."""
        return 1.0 if self.problem.known_scale else self.dispersion

    @property
    def residual_df(self) -> float:
        """The rows, less the degrees of freedom."""
        return max(self.likelihood.count - self.edf, 1e-3)

    @property
    def dispersion(self) -> float:
        """Pearson's estimate."""
        return self.totals.pearson / self.residual_df

    @property
    def weight_unit(self) -> float:
        """The variance of a score, for each unit of its information."""
        return max(self.scale, 1e-300)

    def unit_of(self, number: int) -> float:
        """Return a usual size for a change in the linear predictor, over the noise's."""
        return float(np.sqrt(self.events / self.likelihood.anchor.sums.gram.dense.diagonal().max()))

    def _under(self, gram: Gram) -> Posterior:
        variances = self.estimates.penalties, self.estimates.correlations
        return Posterior(Absorbed(self.design, gram, *variances), self._priors)

    @cached_property
    def expected(self) -> Posterior:
        """The posterior under the expected information of all rows."""
        return self._under(self.likelihood.anchor.sums.gram)

    @cached_property
    def observed(self) -> Posterior:
        """The same under the observed information, if errors are robust."""
        return self.expected if self.totals.observed is None else self._under(self.totals.observed)

    def covariance(self, noise: Noise, wanted: Wanted, deriv: int) -> Covariance:
        """Return the covariance on the nodes, which serves any points."""
        posterior, of_scores, dof = self.observed, None, []
        if self.totals.of_scores is not None:
            of_scores = sandwich_filling(posterior.absorbed, self.totals.of_scores, noise.scale)
        for number, curves in enumerate(self.estimates.curves):
            width, own = self.problem.terms[number].width, noise.dof
            if noise.robust:
                own = min(own, max(self.events / (width * self.curve_edfs(number).max()), 2.0))
            dof.append(np.full((curves.grid.slots, width), own))
        matrix, every = posterior.covariance(noise, of_scores), self.estimates.curves
        return in_slots(matrix, posterior.absorbed, every, tuple(dof), noise.scale, deriv)

    def refit(
        self, problem: Problem, plans: tuple[Plan, ...] | None = None, rough: bool = False
    ) -> "SummedFit":
        """Fit with the same priors or with `plans`, in the quadratic model."""
        assert problem is self.problem, "Sums cannot be made for other rows."
        state = finish(self.resumed(problem, plans), None)
        blocks = enumerate(self.design.blocks)
        parts = [Part(n, tuple(range(block.term.width)), block.grid) for n, block in blocks]
        found = replace(self, estimates=estimates_of(problem, parts, state))
        return found.knowing(totals=self.totals, unsampled=self.unsampled)

    def under_null(self, terms: tuple[Term, ...] | None, plans: tuple[Plan, ...]) -> "SummedFit":
        """Refit with other priors, and perhaps with the terms' columns shifted."""
        fit = self if terms is None else self._shifted(terms)
        return fit.refit(fit.problem, plans)

    def _shifted(self, terms: tuple[Term, ...]) -> "SummedFit":
        """Carry the sums to other bases of the terms' columns."""
        from scipy.linalg import block_diag

        problem, anchor = self.problem.derived(terms=terms), self.likelihood.anchor
        blocks = []
        for old, term in zip(self.design.blocks, terms, strict=True):
            mix = np.linalg.solve(old.term.block.basis.to_raw(), term.block.basis.to_raw())
            blocks.append(np.kron(mix, np.eye(old.grid.size)))
        # This takes the new coefficients to the old.
        back = block_diag(*blocks, np.eye(len(problem.constants.names)))

        def moved(gram: Gram | None) -> Any:
            return gram and Gram(back.T @ gram.dense @ back, gram.mixed @ back, gram.levels)

        score, point = anchor.sums.score.copy(), anchor.at.coefficients.copy()
        score[: len(back)] = score[: len(back)] @ back
        point[: len(back)] = np.linalg.solve(back, point[: len(back)])
        design = lay_design(problem, [block.grid for block in self.design.blocks])
        for block, weights in zip(design.blocks, anchor.sums.weights, strict=True):
            block.centre_by(weights)
        sums = replace(anchor.sums, score=score, gram=moved(anchor.sums.gram))
        anchor = Anchor(design, replace(anchor.at, coefficients=point), sums)
        grams = {name: moved(getattr(self.totals, name)) for name in ("observed", "of_scores")}
        likelihood = replace(self.likelihood, design=design, anchors=[anchor])
        fit = type(self)(problem, self.estimates, likelihood)
        return fit.knowing(totals=replace(self.totals, **grams))

    def before_last_pass(self) -> None:
        """Tell the source of anything that follows from the posterior."""

    def for_last_step(self) -> "SummedFit":
        """Choose the information under which the last step is taken."""
        return self

    def at_deviance(self, deviance: float) -> Totals:
        """Bring the deviance and the left-out loss to the final estimates."""
        totals = self.totals
        # The pass took its leverages from the information of the one before.
        penalty = (totals.left_out - totals.deviance) * self.edf / max(totals.edf, 1e-300)
        return replace(totals, deviance=deviance, left_out=deviance + penalty)

    def stepped(self, guessed: float) -> Totals:
        """Bring the totals to the final estimates, and the likelihood to the final dispersion."""
        totals, family, count = self.totals, self.problem.family, self.likelihood.count
        anchor = self.likelihood.anchor
        change = 2 * (self.at.loss - anchor.sums.loss)
        deviance, scale = max(totals.deviance + change, 0.0), guessed
        pearson = deviance if family.form == "linear" else totals.pearson * _pearson_change(self)
        if not (family.fixed_scale or family.estimated):
            # As `akaike` takes it.
            scale = max(pearson / (count if family.form == "linear" else self.residual_df), 1e-300)
        value = totals.log_likelihood + (totals.deviance / guessed - deviance / scale) / 2
        value += totals.by_scale * np.log(scale / guessed)
        return replace(self.at_deviance(deviance), pearson=pearson, log_likelihood=value)

    def robust_excess(self, directions: Floats, clustered: bool) -> Floats:
        """Return the residuals' covariance of the score along some directions, less the model's."""
        absorbed, of_scores = self.expected.absorbed, self.totals.of_scores
        assert of_scores is not None
        excess = sandwich_filling(absorbed, of_scores, self.scale) - self.scale * absorbed.gram
        return directions.T @ excess @ directions


@dataclass(frozen=True, eq=False)
class SummedInference(Inference):
    """Sampling errors that read the totals of all rows, and never the sample's residuals."""

    fit: SummedFit

    @property
    def residual_df(self) -> float:
        """The rows, less the degrees of freedom."""
        return self.fit.residual_df

    @property
    def dispersion(self) -> float:
        """Pearson's estimate."""
        return self.fit.dispersion

    @property
    def noise(self) -> Noise:
        """What `cov_type` assumes of the scores. The fit has their sums."""
        return Noise(self.scale, np.zeros(0), self.robust, None, self.dof)


def fit_partitions(
    kind: type[SummedFit],
    source: Source,
    requests: list[Request],
    scoring: Scoring,
    cov_type: str,
    prior: Floats,
) -> tuple[SummedFit, list[Choice]]:
    """Choose each curve's prior, and make the final fit. `prior` has the sample's own weights."""
    search = kind.kinds[0].search(source.sample, requests, scoring, None)
    if search.curves:
        # Each later change of nodes costs a pass.
        search.anticipate(source.sample.count / source.count)
    else:
        search.state = search.state.with_variances(1.0).minimised(0.1)
        search.reestimate()
    state, problem = search.state, search.state.likelihood.problem
    if not isinstance(problem, JointProblem):
        source.shape = Shape.of(problem, problem.family.mean(state.at.predictor), prior)
    likelihood = kind.kinds[1](search.design, source)
    if isinstance(problem, JointProblem):
        likelihood = likelihood.on(search.design)
    at = likelihood.expand(state.at.coefficients)
    # Variances are measured against a level's information, so they start afresh.
    search.state = begin(likelihood, at, list(state.model.priors), None)
    if search.curves:
        # So do the kernels, or the search would climb only from the sample's best.
        search.curves = [replace(curve, mixture=None) for curve in search.curves]
        search.settle()
    found, choices = conclude(search, scoring)
    counted = is_whole(prior) and is_whole(prior * problem.response)
    return _finished(kind, source, found.design, found.estimates, cov_type, counted), choices


def _finished(
    kind: type[SummedFit],
    source: Source,
    design: NodeDesign,
    estimates: Estimates,
    cov_type: str,
    counted: bool,
) -> SummedFit:
    """Make the last pass, and the Newton step that it gives."""
    anchor = source.latest
    assert anchor is not None
    if design.blocks != anchor.design.blocks:
        # Curves of one term lay on different nodes, and now share the finest.
        anchor = source.summed(design := source.reshaped(design), coefficients_of(estimates))
    fit = kind(design.problem, estimates, kind.kinds[1](design, source, [anchor]))
    fit.before_last_pass()
    for _ in range(MOST_LAST_PASSES):
        design = source.reshaped(design)
        scale = 1.0 if design.problem.known_scale else fit.likelihood.scale(fit.at)
        if source.shape is not None and not design.problem.known_scale:
            scale = float(np.exp(source.shape.values[1]))
        gram = fit.expected.absorbed.whole if design.random else None
        variances = estimates.penalties, estimates.correlations
        afresh = not fit.likelihood.is_current(fit.at, design)
        last = Finish(fit.expected.responsive, gram, variances, cov_type, scale, counted, afresh)
        anchor = source.summed(design, coefficients_of(fit.estimates), last)
        fit = kind(design.problem, fit.estimates, kind.kinds[1](design, source, [anchor]))
        fit = fit.for_last_step().refit(fit.problem)
        if done := fit.likelihood.error(fit.at) <= FINAL_ERROR and source.shape_moved <= FINAL_STEP:
            break
    converged = done and estimates.converged and fit.estimates.converged
    fit = replace(fit, estimates=replace(fit.estimates, converged=converged))
    return fit.knowing(totals=fit.stepped(scale))


def _pearson_change(fit: SummedFit) -> float:
    """Return the factor by which the step from the last pass changed the sample's statistic."""
    problem, found = fit.problem, []
    for predictor in (
        fit.likelihood.anchor.at.predictor,
        fit.design.predictor(fit.at.coefficients),
    ):
        mean = problem.family.mean(predictor)
        squares = (problem.response - mean) ** 2 / problem.family.variance(mean)
        found.append(max(float(problem.weights @ squares), 1e-300))
    return found[1] / found[0]
