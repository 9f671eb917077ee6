"""One curve in the search: its prior so far, and how that is updated."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats
from ..kernels.grid import Grid
from ..model.estimates import Prior
from ..selection.choice import Request
from .averaging import Candidates, Evidence, Mixture, decompose, explore
from .banded import Banded, likeliest_banded
from .kernels import Kernels
from .resolution import carry
from .system import Component, Coordinates, bordered
from .updates import WorkingModel

# The prior that a search starts from has this amplitude, for about five degrees of freedom.
FIRST_AMPLITUDE = 300.0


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

    @property
    def candidates(self) -> Candidates | None:
        """The kernels that were last decomposed."""
        return self.mixture.leader.candidates if self.mixture else None

    def finished(self) -> Prior:
        """Return the prior, with the spread of the candidates that it averages."""
        if self.mixture is None:
            return self.prior
        found, factor = self.mixture.with_spread(), self.prior.factor
        assert found.factor is not None and factor is not None
        # A family parameter may have changed the dispersion's unit since the last update.
        return found.times(
            float(np.sum(factor**2) / np.sum(found.factor**2)) if factor.any() else 1.0
        )

    def carried(self, old: Grid, new: Grid, values: Floats, scale: float) -> "Curve":
        """Move to other nodes. A banded prior cannot, so the curve's `values` stand in for it."""
        if old is new:
            return self
        factor = values[:, None] / scale**0.5 if self.prior.factor is None else self.prior.factor
        return replace(self, prior=replace(self.prior, factor=carry(factor, old, new), bands=None))


def first_curves(kernels: Kernels, request: Request, owns: list[Floats]) -> list[Curve]:
    """Give each of a term's curves a smooth prior, given its information with the others held."""
    covariance = kernels.curved([(0, 0, *[min(2, count - 1) for count in kernels.steps])])[0]
    pivoted, order, rank, _ = lapack.dpstrf(covariance, lower=1, tol=1e-4)
    shape, curves = np.tril(pivoted)[np.argsort(order), :rank], []
    for column, own in enumerate(owns):
        factor = kernels.block.centred(shape, slice(column, column + 1))
        signal = float(np.vdot(factor, own @ factor))
        factor = factor * np.sqrt(FIRST_AMPLITUDE / signal) if signal > 0 else factor[:, :0]
        curves.append(Curve(request, Prior(factor), 1.0))
    return curves


def averaged(
    curve: Curve,
    kernels: Kernels,
    column: int,
    evidence: Evidence,
    gram: Floats,
    own: Floats,
    values: Floats,
) -> Curve:
    """Average a curve's kernels, given its Schur complement `gram` and its present `values`."""
    candidates, last = curve.candidates, curve.mixture.leader if curve.mixture else None
    reused = None
    if candidates is not None and candidates.serves(kernels, gram, own):
        reused = _under_earlier_information(evidence, candidates, gram, values)
    if candidates is None or reused is None:
        candidates = decompose(kernels, column, gram, own)
    evidence = reused or evidence
    average, one = explore(evidence, candidates, last), np.ones(1)
    mixture = Mixture([average], one, one, own, evidence.score @ candidates.back)
    return with_mixture(replace(curve, evidence=evidence), mixture)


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
    return replace(curve, prior=mixture.prior, edf=mixture.edf, mixture=mixture)


def banded(
    curve: Curve, model: WorkingModel, places: slice, others: list[Component], penalty_factor: float
) -> Curve:
    """Find a curve's likeliest banded prior, with the `others` integrated out at each trial."""
    lead = Component(places, Prior(None, bands=np.zeros((1, 0))))
    coordinates = Coordinates([lead, *others], len(model.gram))
    matrix, sums = bordered(model.gram, coordinates), coordinates.project(model.sums[:, 0])
    found = likeliest_banded(matrix, sums, model.dispersion, penalty_factor, curve.banded)
    return replace(curve, prior=found.prior, edf=found.edf, mixture=None, banded=found)
