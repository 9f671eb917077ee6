"""Choose every curve's prior and its nodes.

Curve j has the node values theta_j, with the prior N(0, phi K_j), where phi is the dispersion.
Near the present coefficients theta0, the loss (minus phi times the log likelihood) is about

    constant - b'theta + theta'G theta / 2,        b = s + G theta0,

where s is the score and G the information. In this working model, integrating every other
coefficient out under its prior leaves curve j a score b_j and an information G_j, and a candidate
covariance K the marginal likelihood m(K):

    -2 log m(K) = log det(I + K G_j) - b_j' (K^-1 + G_j)^-1 b_j / phi + constant.

K_j is the prior whose posterior is the average of the candidates', weighted by m. A round

1. updates each K_j in turn, and the random effects' variances (`choosing`);
2. takes a Newton step in theta under those priors, which renews s and G (`newton`);
3. gives more nodes to the curves that need them (`refining`);
4. estimates any parameter of the family that has no linear predictor.

Rounds end when one changes no nodes, and hardly any curve's degrees of freedom (its edf).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..arrays import Floats, Ints
from ..model.estimates import Estimates
from ..model.problem import Problem
from ..nodes.design import NodeDesign
from ..progress import track
from ..selection.choice import Request
from ..terms.priors import Priors
from . import refining
from .choosing import update_priors
from .current import CurrentFit
from .curves import Curve, first_curves
from .estimates import estimates_of
from .likelihood import Expansion, Likelihood, is_steady
from .newton import Iterate, curve_places
from .resolution import Part, first_parts
from .solve import State, begin
from .updates import trusted_fall

# The most rounds, and how many of the last of them add no nodes.
ROUNDS, CLOSING_ROUNDS = 20, 3
# Priors are updated once a step is shorter than this many standard errors for each root of a row,
# and the last moved no row by more than `CALM`. A mean that is far too high falls by 1 a step.
NEAR, CALM = 0.25, 0.9
# A round has settled a curve if its edf moved by under this share of 1 + edf.
SETTLED = 0.25
# And a family parameter, if it changed a typical row's variance by less than this share.
PARAMETER_SETTLED = 0.15

# The priors that a search starts from have this amplitude, for about five degrees of freedom.
FIRST_AMPLITUDE = 300.0
# From so many rows, the first steps are taken on a sample of this size. Its priors have this
# amplitude, it stops at a step of so many standard errors, and it serves if none is over the last.
SAMPLED_FROM, SAMPLE_ROWS = 300_000, 20_000
SAMPLE_AMPLITUDE, SAMPLE_TOL, SAMPLE_ERROR = 1e5, 10.0, 0.5

# Makes the likelihood of a design.
Factory = Callable[[NodeDesign], Likelihood]


@dataclass
class Search(CurrentFit):
    """A fit, and the steps that improve it."""

    # Whether the last rounds ended because nothing changed.
    settled: bool = True

    def settle(self) -> None:
        """Run rounds until no curve's smoothness changes."""
        for number in track(range(ROUNDS), None, "Smoothness", self.problem.settings.progress):
            last_edfs, last_expansion = self.edfs, self.state.at
            update_priors(self)
            self.approach(np.inf)
            steady = self._update_was_exact(last_expansion) or (
                self._edfs_are_steady(last_edfs, number)
                and is_steady(self.state.likelihood, last_expansion, self.state.at)
            )
            if number == ROUNDS - 1:
                break
            grown = number < ROUNDS - CLOSING_ROUNDS and refining.refine(self, thorough=steady)
            parameter_change = self.reestimate()
            if steady and not grown and parameter_change < PARAMETER_SETTLED:
                self.settled = True
                return
        self.settled = False

    def _update_was_exact(self, before: Expansion) -> bool:
        """Tell whether the working model was the likelihood, and had just one prior to choose."""
        likelihood, alone = (
            self.state.likelihood,
            len(self.curves) == 1 and not self.problem.randoms,
        )
        trusted = self.state.at.squares >= trusted_fall(likelihood) * before.squares
        # An excess of variance may have been only what the first, smooth fit missed.
        trusted &= max(self.excesses.values(), default=1.0) == 1
        return alone and likelihood.traits.quadratic and self.marginal and trusted

    def _edfs_are_steady(self, last_edfs: Floats, rounds_before: int) -> bool:
        """Tell whether a round left every edf near where it was. The first never does.

        Allowing more with each round ends a cycle between two choices that score alike.
        """
        allowed = SETTLED * (1 + self.edfs) * rounds_before
        return rounds_before > 0 and bool((np.abs(self.edfs - last_edfs) < allowed).all())

    def has_edfs_near(self, other: "Search") -> bool:
        """Tell whether another search of the same curves has found each about as smooth."""
        own, others = ([(p.number, p.columns) for p in one.parts] for one in (self, other))
        return own == others and self._edfs_are_steady(other.edfs, 1)

    def approach(self, near: float) -> None:
        """Step under the curves' priors, until the working model can be trusted."""
        state = self.state.with_priors([curve.prior for curve in self.curves])
        self.state = state.minimised(near * np.sqrt(state.likelihood.traits.count), CALM)

    def approach_beside_scale(self) -> None:
        """Take the first steps singly, and after each let the scale allow for the leverages.

        Otherwise it closes in on rows that the location comes to fit, and the search starts there.
        """
        for _ in range(ROUNDS):
            self.state = self.state.minimised(np.inf)
            step = cast(Iterate, self.state.iterate).remaining
            # Nothing moves where the rows are too many for the leverages to matter.
            if not self.reestimate() or step <= NEAR:
                return

    def reestimate(self) -> float:
        """Estimate any parameter that has no linear predictor, and say how far it moved."""
        state, change = self.state.reestimated(self.total_edf)
        self.state = replace(state, restricted=self.state.restricted)
        pairs = zip(self.curves, state.model.priors, strict=True)
        self.curves = [replace(curve, prior=prior) for curve, prior in pairs]
        return change

    def anticipate(self, share: float) -> None:
        """Lay the nodes that would be needed, were these rows only a `share` of all."""
        refining.anticipate(self, share)

    def estimates(self, state: State) -> Estimates:
        """Gather a finished state by term."""
        return estimates_of(self.problem, self.parts, state)


def start_search(
    problem: Problem,
    factory: Factory,
    requests: list[Request],
    penalty_factor: float,
    folds: Ints | None,
    marginal: bool,
) -> Search:
    """Lay the first nodes, and step under smooth priors from the constants, or a sample's fit."""
    parts = first_parts(problem)
    likelihood = factory(refining.lay_parts(problem, problem, parts, [None] * len(parts)))
    start = _fit_to_sample(likelihood, parts, requests) if likelihood.traits.by_sample else None
    at = likelihood.expand(likelihood.first_coefficients() if start is None else start)
    state, priors, curves = _with_first_priors(likelihood, at, requests, FIRST_AMPLITUDE)
    search = Search(problem, parts, priors, curves, state, penalty_factor, folds, marginal)
    if likelihood.traits.has_scale_predictor and not (problem.family.discrete or problem.serial):
        search.approach_beside_scale()
    if (not likelihood.traits.quadratic or folds is not None) and start is None:
        search.approach(NEAR)
    return search


def _with_first_priors(
    likelihood: Likelihood, at: Expansion, requests: list[Request], amplitude: float
) -> tuple[State, list[Priors], list[Curve]]:
    """Sum the information, and give each curve a smooth prior."""
    design, state = likelihood.design, begin(likelihood, at, [], None)
    priors, curves = list(map(refining.priors_of, design.blocks)), []
    informations = (state.model.absorbed.gram[own, own] for own in curve_places(design))
    for block, candidates, request in zip(design.blocks, priors, requests, strict=True):
        of_block = [next(informations) for _ in range(block.term.width)]
        curves += first_curves(block, candidates, request, of_block, amplitude)
    return state.with_priors([curve.prior for curve in curves]), priors, curves


def _fit_to_sample(
    likelihood: Likelihood, parts: list[Part], requests: list[Request]
) -> Floats | None:
    """Return a sample's coefficients, which save the first passes over very many rows.

    None if the sample cannot estimate them all, as where a level or an event is rare.
    """
    problem = likelihood.problem
    if problem.count < SAMPLED_FROM:
        return None
    # Steps of the golden ratio spread evenly, and follow no cycle.
    places = np.sort(np.arange(SAMPLE_ROWS) * ((5**0.5 - 1) / 2) % 1)
    sample = problem.take((places * problem.count).astype(np.intp))
    for some, term in zip(sample.terms, problem.terms, strict=True):
        some.set_summaries(term.summaries)
    own = likelihood.on(refining.lay_parts(sample, sample, parts, [None] * len(parts)))
    at = own.expand(own.first_coefficients())
    state = _with_first_priors(own, at, requests, SAMPLE_AMPLITUDE)[0].minimised(SAMPLE_TOL, CALM)
    # Columns are whitened, so each has a spread of 1 over the rows.
    variances = own.scale(state.at) * state.model.operator.diagonal()
    return state.at.coefficients if variances.max(initial=0.0) < SAMPLE_ERROR**2 else None
