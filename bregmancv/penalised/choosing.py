"""Choose the priors, with the nodes and the working model held.

Each curve is taken in turn, with every other coefficient integrated out under its present prior.
That leaves a Gaussian model of the curve alone, in which its candidates are averaged by their
marginal likelihood (`averaging`), or the likeliest banded prior is found (`banded`).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..model.estimates import Prior
from ..nodes.folds import are_stretches
from ..terms.priors import Unpenalised
from ..terms.spectra import SpectralPriors
from .averaging import Evidence, decompose
from .criteria import by_folds
from .current import CurrentFit
from .curves import Curve, averaged, banded, unpenalised, with_lengths
from .solve import ROUGH_VARIANCES
from .system import Component
from .updates import WorkingModel, sweep, working_model

# A shape does part of the smoothing, so a bent curve that has one gets a prior this much wider.
LOOSER_IN_SHAPE = 2.0


def update_priors(fit: CurrentFit) -> None:
    """Update the random effects' covariances, the banded priors, and then the others."""
    fit.state = fit.state.with_variances(ROUGH_VARIANCES)
    terms = {fit.problem.owner(block.term): block.term for block in fit.design.blocks}
    fit.excesses = {k: fit.state.likelihood.score_excess(fit.state.at, terms[k]) for k in terms}
    model, components, dense = _working_model(fit), list(fit.state.model.components), []
    for number, (part, _) in enumerate(fit.owners):
        if fit.parts[part].banded:
            fit.curves[number] = _update_banded(fit, number, model, components)
            components[number] = replace(components[number], prior=fit.curves[number].prior)
        else:
            dense.append(number)
    sweep(model, components, dense, partial(_update_average, fit))


def _working_model(fit: CurrentFit) -> WorkingModel:
    """Expand the likelihood at the present coefficients, with the scores of any folds."""
    state, fold_scores = fit.state, None
    if fit.folds is not None:
        count = int(fit.folds.max()) + 1
        fold_scores = state.likelihood.group_scores(
            state.model.absorbed, state.at, fit.folds, count
        )
    return working_model(state.likelihood, state.model, state.at, fold_scores)


def _update_banded(
    fit: CurrentFit, number: int, model: WorkingModel, components: list[Component]
) -> Curve:
    """Find a banded prior. Its first, wide search holds the other curves, which is far quicker."""
    curve, places = fit.curves[number], components[number].places
    *others, constants = components[:number] + components[number + 1 :]
    factor = fit.penalty_factor * fit.excess(fit.owners[number][0])
    if curve.banded is None and others:
        values = np.zeros(len(model.gram))
        for other in others:
            values[other.places] = fit.state.at.coefficients[other.places]
        curve = banded(curve, model.held(values), places, [constants], factor)
    return banded(curve, model, places, [*others, constants], factor)


def _update_average(fit: CurrentFit, number: int, model: WorkingModel) -> Prior:
    """Average one curve's candidates, given the working `model` of that curve alone."""
    (part, column), state = fit.owners[number], fit.state
    places = state.model.components[number].places
    values, held_gram = (
        state.at.coefficients[places],
        state.model.absorbed.whole.dense[places, places],
    )
    other_edf = fit.total_edf - fit.curves[number].edf
    block, priors = fit.design.blocks[part], fit.priors[part]
    if isinstance(priors, Unpenalised):
        fit.curves[number] = unpenalised(fit.curves[number], block, column, priors, held_gram)
        return fit.curves[number].prior
    evidence = _evidence(fit, number, model, other_edf)
    if isinstance(priors, SpectralPriors):
        centring = block.centred(np.eye(len(values)), slice(column, column + 1))
        fit.curves[number], priors = with_lengths(
            fit.curves[number], priors, centring, model.gram, evidence
        )
    decomposed = partial(
        decompose, block, priors, column, model.gram, held_gram, fit.problem.settings.threads
    )
    curve = averaged(fit.curves[number], decomposed, evidence, model.gram, held_gram, values)
    if fit.folds is not None:
        curve = _weighed_by_folds(fit, number, curve, model, other_edf)
    if block.term.kind.shape:
        curve = replace(
            curve, prior=curve.prior.times(np.clip(curve.edf - 1, 1.0, LOOSER_IN_SHAPE))
        )
    fit.curves[number] = curve
    return curve.prior


def _evidence(fit: CurrentFit, number: int, model: WorkingModel, other_edf: float) -> Evidence:
    """Gather what the data say of one curve, and what the other curves of its part suggest."""
    siblings = (fit.curves[n] for n in fit.curves_of(fit.owners[number][0]) if n != number)
    return Evidence(
        score=model.sums[:, 0],
        dispersion=model.dispersion,
        spare=max(fit.state.likelihood.traits.count - other_edf, 2.0),
        penalty_factor=fit.penalty_factor if fit.marginal else 1.0,
        most_edf=fit.curves[number].request.most_edf,
        borrowed=sum(curve.mixture.heaviest.sizes for curve in siblings if curve.mixture),
        inflation=fit.excess(fit.owners[number][0]),
    )


def _weighed_by_folds(
    fit: CurrentFit, number: int, curve: Curve, model: WorkingModel, other_edf: float
) -> Curve:
    """Let the error on left-out folds say how smooth a newly averaged curve should be."""
    assert fit.folds is not None
    (part, column), state = fit.owners[number], fit.state
    places, absorbed = state.model.components[number].places, state.model.absorbed
    penalties = state.likelihood.fold_penalties(absorbed, state.at, fit.folds, part, column)
    scores, values = model.sums[:, 1:].T, state.at.coefficients[places]
    gram = absorbed.gram[places, places]
    term = fit.design.blocks[part].term
    # A product can follow each fold in many directions, as a curve can follow a stretch.
    stretches = term.kind.by_rows or are_stretches(fit.folds, term.indexes)
    return by_folds(
        curve, penalties, scores, values, gram, other_edf, fit.penalty_factor, stretches
    )
