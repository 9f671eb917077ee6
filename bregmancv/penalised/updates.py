"""Update each curve's prior in turn, given its Schur complement in the working model.

The working model is the likelihood's quadratic expansion: an information G, the sums
``b = score + G theta``, and a sum of squares. Integrating some coefficients out under their priors
leaves the same three for the rest. The curves are halved again and again, each half integrated out
while the other is updated, so one sweep costs a few Cholesky factors of the whole.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..model.estimates import Prior
from .dispersion import Dispersion
from .likelihood import Expansion, Likelihood
from .newton import Penalised, without_constants
from .system import Component, Coordinates, factorise

# A residual sum of squares under this share of the total is rounding error.
ROUNDING = 1e-13
# A working model's own error is like noise with this share of the present residuals' variance:
# where it expands a loss that is not quadratic, and where it sums rows in cells.
TRUSTED_EXPANSION, TRUSTED_CELLS = 0.1, 0.02


@dataclass(frozen=True)
class WorkingModel:
    """A Gaussian model of some coefficients. `sums` has b, and then any folds' scores."""

    gram: Floats
    sums: Floats
    dispersion: Dispersion

    def integrated(self, out: Sequence[Component], kept: Ints | slice) -> "WorkingModel":
        """Integrate some components out, and keep some other coefficients."""
        coordinates, columns = Coordinates(out, len(self.gram)), self.gram[:, kept]
        both = coordinates.project(np.hstack([columns, self.sums]))
        half = factorise(self.gram, coordinates).forward(both)
        linked, sums = half[:, : columns.shape[1]], half[:, columns.shape[1] :]
        dispersion = replace(
            self.dispersion, squares=self.dispersion.squares - float(sums[:, 0] @ sums[:, 0])
        )
        return WorkingModel(
            columns[kept] - linked.T @ linked, self.sums[kept] - linked.T @ sums, dispersion
        )

    def held(self, values: Floats) -> "WorkingModel":
        """Take the part of the fit that has these coefficients out of the working response."""
        fitted = self.gram @ values
        squares = self.dispersion.squares - float(values @ (2 * self.sums[:, 0] - fitted))
        sums = self.sums[:, :1] - fitted[:, None]
        return WorkingModel(self.gram, sums, replace(self.dispersion, squares=squares))


def working_sums(
    likelihood: Likelihood, model: Penalised, at: Expansion
) -> tuple[Floats, Dispersion]:
    """Return b and the sum of squares, of the working response less the present constants."""
    problem, shape = likelihood.problem, without_constants(likelihood.design, at.coefficients)
    sums = at.score + model.absorbed.whole.times(shape)
    squares = at.squares + float(shape @ (sums + at.score))
    df = max(likelihood.traits.count - len(problem.constants.names), 1)
    return sums, Dispersion(
        squares, df, max(ROUNDING * squares / df, likelihood.traits.least_scale)
    )


def trusted_fall(likelihood: Likelihood) -> float:
    """Return the least share of the present dispersion that one update may take for the noise."""
    if likelihood.traits.known_scale:
        return 0.0
    if not likelihood.traits.quadratic:
        return TRUSTED_EXPANSION
    return TRUSTED_CELLS * likelihood.design.is_binned


def working_model(
    likelihood: Likelihood, model: Penalised, at: Expansion, fold_scores: Floats | None
) -> WorkingModel:
    """Expand the likelihood, and integrate out the random effects."""
    (sums, dispersion), absorbed = working_sums(likelihood, model, at), model.absorbed
    if len(of_effects := sums[len(absorbed.gram) :]):
        explained = float(of_effects @ absorbed.inverse.solve(of_effects))
        dispersion = replace(dispersion, squares=dispersion.squares - explained)
    trusted = trusted_fall(likelihood) * at.squares / dispersion.df
    dispersion = replace(dispersion, least=max(dispersion.least, trusted))
    reduced = absorbed.reduce(sums)[:, None]
    columns = reduced if fold_scores is None else np.hstack([reduced, fold_scores.T])
    return WorkingModel(absorbed.gram, columns, dispersion)


# Takes a curve's number and its own working model to its new prior.
Update = Callable[[int, WorkingModel], Prior]


def sweep(
    model: WorkingModel, components: list[Component], chosen: list[int], update: Update
) -> None:
    """Update the `chosen` components in turn, with all the others integrated out."""
    if not chosen:
        return
    places = [np.arange(each.places.start, each.places.stop) for each in components]
    others = [each for number, each in enumerate(components) if number not in chosen]
    of_chosen = model.integrated(others, np.concatenate([places[number] for number in chosen]))
    curves = [(number, len(places[number]), components[number].prior) for number in chosen]
    _by_halves(of_chosen, curves, update)


_Curve = tuple[int, int, Prior | None]


def _by_halves(model: WorkingModel, curves: list[_Curve], update: Update) -> list[_Curve]:
    """Update curves, each given as its number, size and prior, that lie one after another."""
    if len(curves) == 1:
        number, size, _ = curves[0]
        return [(number, size, update(number, model))]
    first, second = curves[: len(curves) // 2], curves[len(curves) // 2 :]
    middle = sum(size for _, size, _ in first)
    first = _by_halves(model.integrated(_placed(second, middle), slice(0, middle)), first, update)
    rest = model.integrated(_placed(first, 0), slice(middle, None))
    return first + _by_halves(rest, second, update)


def _placed(curves: list[_Curve], start: int) -> list[Component]:
    components = []
    for _, size, prior in curves:
        components.append(Component(slice(start, start + size), prior))
        start += size
    return components
