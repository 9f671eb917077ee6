"""The primitive in numba, for large data. Only `sums` imports it, and only when it pays."""

from ..arrays import Floats, Ints
from ..families.links import EXP_LIMIT
from ..kernels.compiling import compiled, subroutine
from ..kernels.kernels import EDGE

BLOCK = 256
KERNELS = ("epanechnikov", "biweight", "tricube", "triangular", "uniform", "gaussian")
FORMS = (None, "linear", "poisson", "logistic")


@subroutine
def _exp(values: Floats, count: int) -> None:
    """Exponentiate in place by a series and repeated squaring, which vectorises as libm cannot."""
    for i in range(count):
        x = values[i] * (1 / 512)
        series = 1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880 + x * (1 / 3628800))))
        values[i] = 1 + x * (
            1 + x * (0.5 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * series))))
        )
    for _ in range(3):
        for i in range(count):
            x = values[i] * values[i]
            x *= x
            values[i] = x * x


@subroutine
def _weigh(kernel: int, distance: Floats, ratio: float, weight: Floats, count: int) -> None:
    for i in range(count):
        x = abs(distance[i] * ratio)
        base = 1 - (x * x * x if kernel == 2 else x if kernel == 3 else x * x)
        base = base if base > 0 else 0.0
        if kernel >= 4:
            base = -0.5 * x * x if kernel == 5 else 1.0 if x <= EDGE else 0.0
        weight[i] = base * base if kernel == 1 else base * base * base if kernel == 2 else base
    if kernel == 5:
        _exp(weight, count)


@subroutine
def _derive(
    form: int, y: Floats, pseudo: float, eta: Floats, weight: Floats, score: Floats, count: int
) -> float:
    """Fill `score`, turn `weight` into the information, and return half the loss."""
    loss = 0.0
    if form == 1:
        for i in range(count):
            score[i] = weight[i] * (y[i] - eta[i])
            loss += 0.5 * score[i] * (y[i] - eta[i])
        return loss
    for i in range(count):
        x = eta[i] if eta[i] < EXP_LIMIT else EXP_LIMIT
        x = x if x > -EXP_LIMIT else -EXP_LIMIT
        # With pseudo-events the loss goes on rising past the clip, as in the NumPy form.
        eta[i] = eta[i] if pseudo > 0 else x
        score[i] = x if form == 2 else -abs(x)
    _exp(score, count)
    if form == 2:
        for i in range(count):
            mean = score[i]
            loss += weight[i] * (mean - (y[i] + pseudo) * eta[i])
            score[i] = weight[i] * (y[i] + pseudo - mean)
            weight[i] *= mean
        return loss
    for i in range(count):
        small, response = score[i], y[i] + pseudo * (1 - 2 * y[i])
        # One division gives 1 / (1 + e), and the argument of a series for log((1 + e) / sqrt 2).
        both = 1 / ((1 + small) * (2.414213562373095 + small))
        large = both * (2.414213562373095 + small)
        z = both * (1 + small) * (small - 0.41421356237309503)
        s = z * z
        series = 1 / 7 + s * (1 / 9 + s * (1 / 11 + s * (1 / 13 + s * (1 / 15 + s * (1 / 17)))))
        softplus = 0.34657359027997264 + 2 * z * (1 + s * (1 / 3 + s * (0.2 + s * series)))
        positive = eta[i] > 0
        loss += weight[i] * (softplus + ((1.0 if positive else 0.0) - response) * eta[i])
        score[i] = weight[i] * (response - (large if positive else small * large))
        weight[i] *= small * large * large
    return loss


@subroutine
def _accumulate(
    weight: Floats, one: Floats, other: Floats, t: Floats, totals: Floats, count: int
) -> None:
    """Add the moments of ``weight * one * other`` in `t`, as many as `totals` holds."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
    if len(totals) <= 3:
        for i in range(count):
            x = weight[i] * one[i] * other[i]
            s0, s1, s2 = s0 + x, s1 + x * t[i], s2 + x * t[i] * t[i]
    else:
        for i in range(count):
            x, square = weight[i] * one[i] * other[i], t[i] * t[i]
            y = x * square * t[i]
            z = y * square * t[i]
            s0, s1, s2 = s0 + x, s1 + x * t[i], s2 + x * square
            s3, s4, s5 = s3 + y, s4 + y * t[i], s5 + y * square
            s6, s7, s8 = s6 + z, s7 + z * t[i], s8 + z * square
    found = (s0, s1, s2, s3, s4, s5, s6, s7, s8)
    for power in range(len(totals)):
        totals[power] += found[power]


@compiled
def sum_windows(
    data: tuple[Floats, ...],
    columns: Floats,
    extra: Floats,
    geometry: Floats,
    bounds: Ints,
    codes: tuple[int, int, int],
    pairs: Ints,
    coefficients: Floats,
    work: Floats,
    loss: Floats,
    score: Floats,
    moments: Floats,
) -> None:
    index, response, prior, offset = data
    kernel, form, squared = codes
    t, weight, eta, residual, unit = work[0], work[1], work[2], work[3], work[4]
    width = len(columns)
    for window in range(len(loss)):
        centre, per_scale = geometry[window, 0], 1 / geometry[window, 1]
        for start in range(bounds[window, 0], bounds[window, 1], BLOCK):
            count = min(BLOCK, bounds[window, 1] - start)
            source = index[start:]
            for i in range(count):
                t[i] = (source[i] - centre) * per_scale
                eta[i] = 0.0
            _weigh(kernel, t, geometry[window, 2], weight, count)
            source = prior[start:] if len(prior) else unit
            for i in range(count):
                weight[i] *= source[i] * (weight[i] if squared else 1.0)
            if form:
                for power in range(coefficients.shape[1] - 1, -1, -1):
                    for column in range(width):
                        value, source = coefficients[window, power, column], columns[column, start:]
                        for i in range(count):
                            eta[i] = (eta[i] if column else eta[i] * t[i]) + value * source[i]
                if len(offset):
                    source = offset[start:]
                    for i in range(count):
                        eta[i] += source[i]
                pseudo = geometry[window, 3]
                loss[window] += _derive(
                    form, response[start:], pseudo, eta, weight, residual, count
                )
                for column in range(width):
                    source = columns[column, start:]
                    _accumulate(residual, source, unit, t, score[window, column], count)
            for pair in range(pairs.shape[1]):
                left, right = pairs[0, pair], pairs[1, pair]
                source = columns[right, start:] if right < width else extra[right - width, start:]
                _accumulate(weight, columns[left, start:], source, t, moments[window, pair], count)
