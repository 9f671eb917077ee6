"""Average one curve's candidate priors by their marginal likelihood.

With the other terms integrated out, the curve has an information G and a score b. In coordinates
where G is the identity, let a kernel have eigenvalues v, along which b has the components z. At
amplitude a, the posterior mean keeps ``h = a v / (1 + a v)`` of each, and

    -2 log marginal likelihood = sum log(1 + a v) - sum h z^2

if the dispersion is 1. Otherwise it is integrated out, and the second sum, the gain, gives way to
``-df log(1 - gain / R)``, where R is the penalised sum of squares without the curve.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, in_threads
from ..model.estimates import Prior
from ..nodes.blocks import NodeBlock
from ..terms.priors import Key, Priors, likeliest
from .dispersion import Dispersion

# Amplitudes, as the prior variance of a kernel's strongest direction over its noise.
AMPLITUDES = np.exp(np.arange(0.0, 26.0, 0.8))
# The prior weight of a constant, and then of each amplitude: even in their logarithms, but under 10
# even in the variance. More on curves too faint to see would shrink weak ones, and their bands.
SIZE_WEIGHTS = np.append(0.22, AMPLITUDES / (AMPLITUDES + 10))
# The log prior weight of a line. All curved kernels together have 0.
STRAIGHT = -2.0
# A curve with more degrees of freedom than this may be sharp in one place, and adapted kernels
# are tried. They are made from the data, and lose this much log weight for it.
BENT, ADAPTED = 4.0, 3.0
# Up to this many nodes every kernel is tried. Past it, those uphill from the best so far.
EVERY_KERNEL = 70
# From this many kernels times nodes cubed, it pays to start threads.
THREADED = 500_000
# Directions that the data do not hold get this share of the mean information.
UNSEEN = 1e-8
# Kernels are decomposed again when the information has changed by more than this.
CHANGED = 0.12
# A kernel with less weight than this is left out of the average, and so is a direction with less
# than this in both its degrees of freedom and its share of any node's variance.
LIGHTEST, FAINTEST = 1e-7, 3e-4


@dataclass(frozen=True)
class Candidates:
    """Decomposed kernels: first the line, then those with `keys`, then any adapted ones."""

    block: NodeBlock
    priors: Priors
    column: int
    information: Floats
    # The information is ``root @ root.T``, and `back` takes whitened values to node values.
    root: Floats
    back: Floats
    keys: list[Key]
    # For each kernel: its eigenvectors, and its log prior weight.
    directions: Floats
    odds: Floats
    # As (kernels, amplitudes, directions), h; and by kernel and amplitude, sum log(1 + a v).
    kept: Floats
    complexity: Floats
    threads: int

    @cached_property
    def edfs(self) -> Floats:
        """The degrees of freedom of each kernel, at each amplitude."""
        return self.kept.sum(axis=2)

    @cached_property
    def _centred_root(self) -> Floats:
        size, column = len(self.root), slice(self.column, self.column + 1)
        return self.block.centred(np.eye(size), column).T @ self.root

    def extended(self, keys: list[Key], covariances: Floats, odds: list[float]) -> "Candidates":
        """Decompose further kernels, which take the place of any adapted ones."""
        root, count = self._centred_root, len(self.keys) + 1
        if covariances.any() or len(covariances) > 1:
            variances, directions = _spectra(root, covariances, self.threads)
        else:
            variances, directions = np.zeros((1, len(root))), np.eye(len(root))[None]
        variances /= np.maximum(variances[:, -1:], 1e-9 * (self.root**2).sum() / len(root) ** 2)
        signal = AMPLITUDES[:, None] * (variances * (variances > 1e-14))[:, None]
        old = self.directions, self.odds, self.kept, self.complexity
        new = directions, np.array(odds), signal / (1 + signal), np.log1p(signal).sum(axis=2)
        directions, logs, kept, complexity = (
            np.concatenate([before[:count], added]) if len(before) else added
            for before, added in zip(old, new, strict=True)
        )
        larger = replace(self, keys=self.keys + keys, directions=directions, odds=logs)
        larger = replace(larger, kept=kept, complexity=complexity)
        vars(larger)["_centred_root"] = root
        return larger

    def serves(self, information: Floats, held_gram: Floats) -> bool:
        """Tell whether these are near enough to the decompositions under another information."""
        units = 1 / np.sqrt(held_gram.diagonal() + 1e-3 * held_gram.diagonal().mean() + 1e-300)
        change, old = (gram * units * units[:, None] for gram in (information, self.information))
        return bool(np.linalg.norm(change - old) <= CHANGED * np.linalg.norm(old))


def _spectra(root: Floats, covariances: Floats, threads: int) -> tuple[Floats, Floats]:
    """Decompose each ``root' K root``. Large ones are shared among the threads."""
    hands = min(threads, len(covariances))
    if hands == 1 or len(covariances) * len(root) ** 3 < THREADED:
        return np.linalg.eigh(root.T @ covariances @ root)
    parts = in_threads(
        lambda some: np.linalg.eigh(root.T @ some @ root), np.array_split(covariances, hands), hands
    )
    variances, directions = zip(*parts, strict=True)
    return np.concatenate(variances), np.concatenate(directions)


def decompose(
    block: NodeBlock,
    priors: Priors,
    column: int,
    information: Floats,
    held_gram: Floats,
    threads: int,
) -> Candidates:
    """Begin with the line. `held_gram` is the curve's information with the other terms held."""
    sizes, axes = np.linalg.eigh(information)
    sizes = np.sqrt(np.maximum(sizes, UNSEEN * np.trace(held_gram) / len(sizes) + 1e-200))
    none = np.zeros(0)
    bare = Candidates(
        block,
        priors,
        column,
        information,
        axes * sizes,
        axes / sizes,
        [],
        none,
        none,
        none,
        none,
        threads,
    )
    line = bare.extended([], priors.straight()[None], [STRAIGHT])
    if not line.kept.any():
        line.odds[0] = -np.inf
    return line


@dataclass(frozen=True)
class Average:
    """The weight of each kernel at each amplitude. What is left of 1 is the constant's."""

    candidates: Candidates
    # The whitened score along each kernel's directions.
    data: Floats
    weights: Floats
    # Minus twice the log marginal likelihood, less the constant's.
    scores: Floats
    scale: float

    @cached_property
    def used(self) -> Floats:
        """The kernels that have any weight."""
        return np.flatnonzero(self.weights.sum(axis=1) > LIGHTEST)

    @cached_property
    def edf(self) -> float:
        """The degrees of freedom, with the weights held."""
        return float((self.weights * self.candidates.edfs).sum())

    @cached_property
    def hat(self) -> Floats:
        """The averaged smoother, in whitened coordinates."""
        used, size = self.used, self.data.shape[1]
        kept = (self.weights[used, None] @ self.candidates.kept[used])[:, 0]
        halves = self.candidates.directions[used].swapaxes(1, 2) * np.sqrt(kept)[:, :, None]
        halves = halves.reshape(-1, size)
        return halves.T @ halves

    @cached_property
    def spread(self) -> Floats:
        """The covariance of the candidates' fits over the dispersion, in whitened coordinates."""
        candidates, used = self.candidates, self.used
        fits = candidates.kept[used] * self.data[used, None]
        fits = (fits @ candidates.directions[used].swapaxes(1, 2)).reshape(-1, self.data.shape[1])
        weights = self.weights[used].ravel()
        mean = weights @ fits
        fits = (fits - mean) * np.sqrt(weights)[:, None]
        if (deviations := candidates.priors.fit_deviations) is not None:
            fits = np.vstack(
                [fits, deviations @ candidates.root * np.sqrt(self.shares[2] * self.scale)]
            )
        return (fits.T @ fits + self.shares[0] * np.outer(mean, mean)) / self.scale

    @cached_property
    def shares(self) -> Floats:
        """The weights of the constant, of the line, and of all curves."""
        line, curves = self.weights[0].sum(), self.weights[1:].sum()
        return np.array([max(1 - line - curves, 0.0), line, curves])

    @cached_property
    def sizes(self) -> Floats:
        """The weights of the constant, and of each amplitude."""
        return np.append(self.shares[0], self.weights.sum(axis=0))

    @cached_property
    def best_scores(self) -> dict[Key, float]:
        """The score of each kernel that has a key, at its likeliest amplitude."""
        return dict(zip(self.candidates.keys, self.scores[1:].min(axis=1), strict=False))


def leaving_room(edfs: Floats, spare: float) -> Floats:
    """Return the log prior weight of spending `edfs` of the `spare` degrees of freedom.

    The likelihood levels off as a curve comes to interpolate, however large its amplitude. This
    keeps that long plateau from outweighing the maximum.
    """
    return np.log(np.maximum(1 - edfs / spare, 1e-100))


@dataclass(frozen=True)
class Evidence:
    """What the data say of one curve, and the rules by which its candidates are weighed."""

    score: Floats
    dispersion: Dispersion
    # The residual degrees of freedom that the other terms leave.
    spare: float
    penalty_factor: float
    most_edf: float
    # The summed `Average.sizes` of the term's other curves. They add to the prior weights, as in a
    # Dirichlet process, so that many levels learn from each other how far levels depart.
    borrowed: Floats | float = 0.0
    # The noise is taken to be this many times the dispersion.
    inflation: float = 1.0

    def average(self, candidates: Candidates) -> Average:
        """Weigh every candidate."""
        data = self.score @ candidates.back @ candidates.directions
        explained = (candidates.kept @ data[:, :, None] ** 2)[..., 0]
        scores = self.penalty_factor * candidates.complexity
        scores = scores - self.dispersion.gain(explained) / self.inflation
        sizes = np.log(SIZE_WEIGHTS + self.borrowed)
        odds = candidates.odds[:, None] + sizes[1:] + leaving_room(candidates.edfs, self.spare)
        logs = odds - scores / 2
        limit = self.most_edf
        while True:
            logs[candidates.edfs > limit] = -np.inf
            top = max(logs.max(), sizes[0])
            weights = np.exp(np.maximum(logs - top, -200.0)) * (logs > -np.inf)
            weights /= weights.sum() + np.exp(sizes[0] - top)
            scale = self.dispersion.scale(float((weights * explained).sum()))
            shown = np.where(np.isinf(logs), np.inf, scores)
            average = Average(candidates, data, weights, shown, scale)
            # Choosing among candidates spends degrees of freedom too.
            if limit == np.inf or average.edf + np.trace(average.spread) <= self.most_edf:
                return average
            limit -= 0.05 * self.most_edf


def explore(evidence: Evidence, candidates: Candidates, last: Average | None) -> Average:
    """Decompose the kernels that are worth trying, and average them."""
    priors = candidates.priors
    last_best = None if last is None else likeliest(last.best_scores)
    untried: list[Key] = []
    if not candidates.keys:
        few_nodes = priors.grid.size <= EVERY_KERNEL
        untried = list(priors.odds) if few_nodes else priors.first_keys(last_best)
    while True:
        if untried:
            odds = [priors.odds[key] for key in untried]
            candidates = candidates.extended(untried, priors.curved(untried), odds)
        average = evidence.average(candidates)
        all_tried = len(candidates.keys) == len(priors.odds)
        untried = [] if all_tried else priors.next_keys(average.best_scores, last_best is None)
        if not untried:
            return _with_adapted(evidence, average)


def _with_adapted(evidence: Evidence, average: Average) -> Average:
    """Add kernels that are made from a bent curve's fit, unless earlier ones proved of no use."""
    candidates, priors = average.candidates, average.candidates.priors
    earlier = average.weights[len(candidates.keys) + 1 :]
    if not priors.adapts or (len(earlier) and earlier.sum() < 0.05) or average.edf <= BENT:
        return average
    values = candidates.back @ (average.hat @ (evidence.score @ candidates.back))
    covariances = priors.adapted(values, average.best_scores)
    odds = [-np.log(len(priors.odds)) - ADAPTED] * len(covariances)
    return evidence.average(candidates.extended([], covariances, odds))


@dataclass(frozen=True)
class Mixture:
    """Averages of one curve's candidates, each at some inflation of the noise, with weights."""

    averages: list[Average]
    weights: Floats
    inflations: Floats
    # The curve's information with the other terms held.
    held_gram: Floats
    whitened_score: Floats

    @cached_property
    def edf(self) -> float:
        """The degrees of freedom, with the weights held."""
        return float(self.weights @ [each.edf for each in self.averages])

    @cached_property
    def heaviest(self) -> Average:
        """The average with the most weight."""
        return self.averages[self.weights.argmax()]

    @property
    def node_edfs(self) -> Floats:
        """Each node's share of the degrees of freedom."""
        (kept, directions), candidates = self._spectrum, self.heaviest.candidates
        return ((candidates.back @ directions) * (candidates.root @ directions)) @ kept

    @property
    def node_variances(self) -> Floats:
        """The posterior variance at each node, over the dispersion."""
        kept, factor = self._spectrum[0], self.prior.factor
        assert factor is not None
        return factor**2 @ (1 - kept) * max(self.prior.inflation, 1.0)

    def _mean(self, values: list[Floats]) -> Floats:
        return values[0] if len(values) == 1 else np.tensordot(self.weights, values, 1)

    def _eigen(self) -> tuple[Floats, Floats]:
        first = self.averages[0]
        if len(self.averages) > 1 or len(first.used) != 1:
            return np.linalg.eigh(self._mean([each.hat for each in self.averages]))
        # One kernel has the same eigenvectors at every amplitude.
        (kernel,), candidates = first.used, first.candidates
        return first.weights[kernel] @ candidates.kept[kernel], candidates.directions[kernel]

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        """The eigenvalues of the smoother that matter, and their whitened directions."""
        kept, directions = self._eigen()
        kept = kept.clip(0.0, 1 - 1 / AMPLITUDES[-1]) * (kept > 1e-14)
        variances = (self.averages[0].candidates.back @ directions) ** 2 * kept
        shares = (variances / (variances.sum(axis=1, keepdims=True) + 1e-300)).max(axis=0)
        used = np.maximum(kept, shares) > FAINTEST
        return kept[used], directions[:, used]

    @cached_property
    def prior(self) -> Prior:
        """The one prior whose posterior mean and covariance are the averages of the candidates'."""
        (kept, directions), candidates = self._spectrum, self.averages[0].candidates
        factor = candidates.back @ (directions * np.sqrt(kept / (1 - kept)))
        column = slice(candidates.column, candidates.column + 1)
        shares = self._mean([each.shares for each in self.averages]).tolist()
        inflation = float(np.exp(self.weights @ np.log(self.inflations)))
        centred = candidates.block.centred(factor, column) if factor.size else factor
        return Prior(centred, None, tuple(shares), inflation)

    def with_spread(self) -> Prior:
        """Return `prior`, with the covariance of the candidates' fits."""
        (kept, directions), factor = self._spectrum, self.prior.factor
        assert factor is not None
        fits = np.array([each.hat @ self.whitened_score for each in self.averages])
        away = (fits - self.weights @ fits) * np.sqrt(self.weights / self.averages[0].scale)[
            :, None
        ]
        spread = self._mean([each.spread for each in self.averages]) + away.T @ away
        held = np.eye(len(kept)) + factor.T @ self.held_gram @ factor
        carry = np.linalg.solve(held, directions.T / np.sqrt(kept * (1 - kept))[:, None])
        return replace(self.prior, spread=carry @ spread @ carry.T)
