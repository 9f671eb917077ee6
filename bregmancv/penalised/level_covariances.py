"""The covariance of one level's random effects, as a function of free parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Floats, Ints
from ..model.terms import RandomTerm
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram, NodeDesign

# A variance of zero stands at this multiple of the noise in one level's own estimate.
FLOOR = 1e-6
# In the parameters, which for large variances are logarithms of standard deviations.
LARGEST = 17.0
# A zero is a stationary point whatever the data, so a search starts at least this far from it.
NUDGE = 0.03
# The standard deviations of a random curve's rougher functions fall as a power of the frequency.
# This is the middle of that power's range, and half its width. At 1, the curves are random walks.
POWER, POWER_REACH = 2.0, 1.0


@dataclass(frozen=True)
class Tail:
    """The rougher functions of some random curves, with the logs of their relative frequencies."""

    terms: Ints
    logs: Floats

    def shape(self, angle: float) -> Floats:
        """Return their standard deviations, over the first one's."""
        return np.exp(-(POWER + POWER_REACH * np.sin(angle)) * self.logs)


@dataclass(frozen=True)
class Covariances:
    """The covariance of one level's effects over the dispersion: ``U (T T' + FLOOR I) U'``.

    U whitens by a typical level's information. T is lower triangular within each block of
    correlated terms, as in lme4, and its entries are the hyperbolic sines of the parameters. So a
    variance of 0 or a correlation of 1 is an ordinary minimum, and a huge variance is near. Along
    each of the `tails` T is diagonal, and has two parameters: its size, and how fast it falls.
    """

    # An effect that is in none, and in no tail, has a variance of zero.
    blocks: Sequence[Sequence[int]]
    units: Floats
    parameters: Floats
    tails: tuple[Tail, ...] = ()

    @classmethod
    def of(
        cls, terms: Sequence[RandomTerm], blocks: Sequence[Sequence[int]], units: Floats
    ) -> "Covariances":
        """Let some blocks of terms vary. There are no parameters yet."""
        frequencies, tails = np.array([term.frequency for term in terms]), []
        for rough in ([n for n in block if frequencies[n]] for block in blocks):
            if rough:
                tails.append(
                    Tail(np.array(rough), np.log(frequencies[rough] / frequencies[rough[0]]))
                )
        free = [[n for n in block if not frequencies[n]] for block in blocks]
        return cls(free, units, np.zeros(0), tuple(tails))

    @cached_property
    def _entries(self) -> tuple[Ints, Ints]:
        pairs = [pair for own in self.blocks for pair in combinations_with_replacement(own, 2)]
        columns, rows = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return rows, columns

    @cached_property
    def on_diagonal(self) -> Floats:
        """Flag the parameters that set a standard deviation."""
        return np.append(np.equal(*self._entries), [True, False] * len(self.tails)).astype(bool)

    @cached_property
    def _triangle(self) -> tuple[Floats, Floats]:
        """T, and its derivative in each parameter."""
        (rows, columns), count = self._entries, len(self._entries[0])
        found, rates = (
            np.zeros(self.units.shape),
            np.zeros((len(self.parameters), *self.units.shape)),
        )
        found[rows, columns] = np.sinh(self.parameters[:count])
        rates[np.arange(count), rows, columns] = np.cosh(self.parameters[:count])
        for at, tail in zip(range(count, len(rates), 2), self.tails, strict=True):
            (size, angle), own = self.parameters[at : at + 2], tail.terms
            found[own, own] = np.sinh(size) * tail.shape(angle)
            rates[at, own, own] = np.cosh(size) * tail.shape(angle)
            rates[at + 1, own, own] = -found[own, own] * POWER_REACH * np.cos(angle) * tail.logs
        return found, rates

    @cached_property
    def matrix(self) -> Floats:
        """The covariance among all random terms."""
        triangle = self._triangle[0]
        return self.units @ (triangle @ triangle.T + FLOOR * np.eye(len(triangle))) @ self.units.T

    @cached_property
    def slopes(self) -> Floats:
        """The derivative of `matrix` in each parameter."""
        triangle, rates = self._triangle
        half = self.units @ rates @ (self.units @ triangle).T
        return half + half.swapaxes(1, 2)

    def curvature(self, gradient: Floats) -> Floats:
        """Return what the bending of `matrix` adds to a Hessian, given the gradient in it."""
        values, vectors = np.linalg.eigh(self.units.T @ gradient @ self.units)
        rising, rates = (vectors * values.clip(0.0)) @ vectors.T, self._triangle[1]
        found = 2 * np.tensordot(rates, rising @ rates, ((1, 2), (1, 2)))
        # Each angle's sine turns round at the ends of its range, where the slope alone is zero.
        angles = len(self._entries[0]) + 1 + 2 * np.arange(len(self.tails))
        turning = np.tensordot(self.slopes[angles], gradient) * np.tan(self.parameters[angles])
        found[angles, angles] += np.abs(turning)
        return found

    def at(self, parameters: Floats) -> "Covariances":
        """Take other parameters."""
        return replace(self, parameters=parameters.clip(-LARGEST, LARGEST))

    def distance(self, other: "Covariances") -> float:
        """Return about the largest change in a parameter that matters.

        Where a variance is zero, some parameters have no effect, so the covariances are compared.
        """
        own, others = (one._triangle[0] @ one._triangle[0].T for one in (self, other))
        sizes = np.sqrt(1 + own.diagonal())
        return float(np.abs((own - others) / sizes / sizes[:, None]).max(initial=0.0))

    def nudged(self) -> "Covariances":
        """Move any zero on the diagonal of T off its stationary point."""
        zero = self.on_diagonal & (np.abs(self.parameters) < NUDGE)
        return self.at(np.where(zero, NUDGE, self.parameters))

    def times(self, multiple: float) -> "Covariances":
        """Multiply the covariance."""
        return replace(self, units=self.units * multiple**0.5)

    def matching(self, matrix: Floats) -> "Covariances":
        """Find the parameters of a given covariance."""
        whitened = np.linalg.solve(self.units, np.linalg.solve(self.units, matrix).T)
        triangle = np.linalg.cholesky(whitened)
        parameters = np.arcsinh(triangle[self._entries]).tolist()
        for tail in self.tails:
            first, *later = np.sqrt((whitened.diagonal()[tail.terms] - FLOOR).clip(FLOOR**2))
            power = np.log(first / later[-1]) / tail.logs[-1] if tail.logs[-1] else POWER
            sine = np.clip((power - POWER) / POWER_REACH, -0.999, 0.999)
            parameters += [np.arcsinh(first), np.arcsin(sine)]
        return self.at(np.array(parameters))

    def absorb(self, design: NodeDesign, gram: Gram) -> Absorbed:
        """Integrate the random effects out of an information."""
        variances, correlations = self.matrix.diagonal(), None
        if any(term.joined for term in design.problem.randoms):
            correlations = self.matrix / np.sqrt(variances * variances[:, None])
        return Absorbed(design, gram, tuple((1 / variances).tolist()), correlations)


def first_covariances(design: NodeDesign, gram: Gram) -> Covariances:
    """Take each effect to be as large as its own noise."""
    count = len(design.random)
    bare = Covariances.of(design.problem.randoms, design.problem.random_blocks, np.eye(count))
    starts = [at.start - design.constants.stop for at in design.places[len(design.fixed) :]]

    def typical(a: int, b: int) -> float:
        band = gram.levels.diagonal(starts[b] - starts[a])
        return float(band[starts[a] : starts[a] + design.random[a].size].mean())

    information = np.zeros((count, count))
    for block in bare.blocks:
        for a, b in combinations_with_replacement(block, 2):
            information[a, b] = information[b, a] = typical(a, b)
    for tail in bare.tails:
        information[tail.terms, tail.terms] = typical(tail.terms[0], tail.terms[0])
    information += np.diag(1e-10 * information.diagonal() + 1e-300)
    units = np.linalg.inv(np.linalg.cholesky(information)).T
    return replace(bare, units=units).at(bare.on_diagonal * np.arcsinh(1.0))
