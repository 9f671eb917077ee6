"""One curve in the search: its prior so far, and how that is updated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats
from ..kernels.grid import Grid
from ..model.estimates import Prior
from ..nodes.blocks import NodeBlock
from ..selection.choice import Request
from ..terms.priors import Priors, Unpenalised
from ..terms.spectra import SpectralPriors
from .averaging import AMPLITUDES, Candidates, Evidence, Mixture, explore
from .banded import Banded, likeliest_banded
from .lengths import with_likeliest_lengths
from .resolution import carry
from .system import Component, Coordinates, bordered
from .updates import WorkingModel


@dataclass(frozen=True)
class Curve:
    """A curve's prior, and what its last update found."""

    request: Request
    prior: Prior
    edf: float
    evidence: Evidence | None = None
    mixture: Mixture | None = None
    banded: Banded | None = None
    # Where a criterion weighed the inflations: the apparent loss and the penalty of each.
    criterion: tuple[Floats, Floats] | None = None
    # Whether it has changed its nodes, or the curves that share them, since that update.
    moved: bool = False

    @property
    def candidates(self) -> Candidates | None:
        """The kernels that were last decomposed."""
        return self.mixture.heaviest.candidates if self.mixture else None

    def finished(self) -> Prior:
        """Return the prior, with the spread of the candidates that it averages."""
        if self.mixture is None:
            return self.prior
        with_spread, factor = self.mixture.with_spread(), self.prior.factor
        assert with_spread.factor is not None and factor is not None
        # A family parameter may have changed the dispersion's unit since the last update.
        return with_spread.times(
            float(np.sum(factor**2) / np.sum(with_spread.factor**2)) if factor.any() else 1.0
        )

    def carried(self, old: Grid, new: Grid, values: Floats, scale: float) -> "Curve":
        """Move to a new part. A banded prior cannot change nodes, so `values` stand in for it."""
        prior = self.prior
        if not old.has_nodes_of(new):
            factor = values[:, None] / scale**0.5 if prior.factor is None else prior.factor
            prior = replace(prior, factor=carry(factor, old, new), bands=None)
        return replace(self, prior=prior, moved=True)


def first_curves(
    block: NodeBlock, priors: Priors, request: Request, informations: list[Floats], amplitude: float
) -> list[Curve]:
    """Give each of a term's curves a smooth prior, given its information with the others held."""
    pivoted, order, rank, _ = lapack.dpstrf(priors.curved([priors.smooth])[0], lower=1, tol=1e-4)
    root, curves = np.tril(pivoted)[np.argsort(order), :rank], []
    for column, information in enumerate(informations):
        factor = block.centred(root, slice(column, column + 1))
        signal = float(np.vdot(factor, information @ factor))
        factor = factor * np.sqrt(amplitude / signal) if signal > 0 else factor[:, :0]
        curves.append(Curve(request, Prior(factor), 1.0))
    return curves


def unpenalised(
    curve: Curve, block: NodeBlock, column: int, priors: Unpenalised, held_gram: Floats
) -> Curve:
    """Give a curve a prior so vague that it shrinks nothing."""
    shapes = block.centred(priors.shapes, slice(column, column + 1))
    shapes = shapes[:, shapes.any(axis=0)]
    information = np.vdot(shapes, held_gram @ shapes) / shapes.shape[1]
    factor = shapes * np.sqrt(AMPLITUDES[-1] / (information + 1e-300))
    return replace(curve, prior=Prior(factor), edf=float(shapes.shape[1]), moved=False)


def with_lengths(
    curve: Curve, priors: SpectralPriors, centring: Floats, gram: Floats, evidence: Evidence
) -> tuple[Curve, SpectralPriors]:
    """Estimate the parameters of a product's prior. If they change, the curve has `moved`."""
    last = cast(SpectralPriors, curve.candidates.priors) if curve.candidates else None
    # Left-out groups may have shown that the rows hold less than they seem to.
    inflation = max(evidence.inflation, curve.prior.inflation)
    centred = replace(evidence, score=evidence.score @ centring, inflation=inflation)
    found = with_likeliest_lengths(priors, last, centring.T @ gram @ centring, centred)
    return replace(curve, moved=curve.moved or found is not last), found


def averaged(
    curve: Curve,
    decomposed: Callable[[], Candidates],
    evidence: Evidence,
    gram: Floats,
    held_gram: Floats,
    values: Floats,
) -> Curve:
    """Average a curve's candidate priors, given its present `values`.

    Its information is `gram` with the other terms integrated out, and `held_gram` with them held.
    While that has changed little, the last candidates serve, and none are `decomposed` anew.
    """
    candidates, restated = curve.candidates, None
    if candidates is not None and not curve.moved and candidates.serves(gram, held_gram):
        restated = _under_earlier_information(evidence, candidates, gram, values)
    if candidates is None or restated is None:
        candidates = decomposed()
    evidence = restated or evidence
    average = explore(evidence, candidates, curve.mixture.heaviest if curve.mixture else None)
    whitened_score = evidence.score @ candidates.back
    mixture = Mixture(
        [average], np.ones(1), np.array([evidence.inflation]), held_gram, whitened_score
    )
    return with_mixture(replace(curve, evidence=evidence, moved=False), mixture)


def _under_earlier_information(
    evidence: Evidence, candidates: Candidates, gram: Floats, values: Floats
) -> Evidence | None:
    """Restate the evidence so that it has the same loss and gradient at the present `values`.

    Far from those it is only approximate. So it will not do if an unpenalised curve would seem to
    explain most of the residuals, as in a small sample: it could then explain more than all.
    """
    shift = (candidates.information - gram) @ values
    score, squares = evidence.score + shift, evidence.dispersion.squares + float(values @ shift)
    present = squares - values @ (2 * score - candidates.information @ values)
    if squares - np.sum((score @ candidates.back) ** 2) < present / 2:
        return None
    return replace(evidence, score=score, dispersion=replace(evidence.dispersion, squares=squares))


def with_mixture(curve: Curve, mixture: Mixture) -> Curve:
    """Give a curve the prior of a mixture."""
    return replace(curve, prior=mixture.prior, edf=mixture.edf, mixture=mixture, banded=None)


def banded(
    curve: Curve, model: WorkingModel, places: slice, others: list[Component], penalty_factor: float
) -> Curve:
    """Find a curve's likeliest banded prior, with the `others` integrated out at each trial."""
    this = Component(places, Prior(None, bands=np.zeros((1, 0))))
    coordinates = Coordinates([this, *others], len(model.gram))
    matrix, sums = bordered(model.gram, coordinates), coordinates.project(model.sums[:, 0])
    best = likeliest_banded(matrix, sums, model.dispersion, penalty_factor, curve.banded)
    return replace(curve, prior=best.prior, edf=best.edf, mixture=None, banded=best)
