"""Simulated designs for random curves, surfaces, maps and lags. See product_terms.py.

Truths are sums of bumps, waves and steps, so that none is a draw from either side's prior.
Any 12 designs in a row cross a kind's four variants with the three families.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, spatial, stats
from scipy.special import expit, ndtri

SEED = 4127
FAMILIES = ("gaussian", "poisson", "binomial")
SPREADS = ("uniform", "uniform", "skewed", "lognormal")
SUBJECTS = ("stationary", "fanning", "skewed")

Truth = Callable[[np.ndarray], np.ndarray]
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Setting:
    """What every kind of design varies."""

    random: np.random.Generator
    rows: int
    family: str = "gaussian"
    variant: int = 0
    wiggly: bool = False
    spread: str = "uniform"
    # The true linear predictor's mean and standard deviation. Gaussian noise has variance 1.
    level: float = 0.0
    strength: float = 1.5
    # The number of subjects or areas. With 0, the design draws it.
    units: int = 0


@dataclass(frozen=True)
class Peer:
    """A model in R. A formula that has ``cb`` names the basis of dlnm's for its `exposure`."""

    name: str
    formula: str
    engine: str = "gam"
    exposure: str = ""


@dataclass(frozen=True)
class Case:
    """One sample, with its truth and the models that each side fits to it."""

    setting: Setting
    label: str
    formula: str
    peers: list[Peer]
    data: pd.DataFrame | Columns
    # R's columns and the true linear predictor, at the rows that a fit should use.
    in_r: Columns
    eta: np.ndarray
    neighbours: dict[str, list[str]] = field(default_factory=dict)
    # Areas with no rows, or exposures to compare with the `reference`; and the truth there.
    probe: Columns = field(default_factory=dict)
    probe_truth: np.ndarray | None = None
    reference: float | None = None


def _direction(random: np.random.Generator, count: int) -> np.ndarray:
    vector = random.normal(size=count)
    return vector / np.linalg.norm(vector)


def _feature(random: np.random.Generator, count: int, wiggly: bool) -> Truth:
    """Draw a bump, a wave, a soft step or a saddle on the unit cube of `count` dimensions."""
    centre, direction = random.uniform(0.2, 0.8, count), _direction(random, count)
    sharpness = random.uniform(0.8, 1.25) * (2 if wiggly else 1) * (1.5 if count == 1 else 1)
    widths = random.uniform(0.17, 0.3, count) * count**0.3 / sharpness
    phase, across = random.uniform(0, 2 * np.pi), _direction(random, count)
    shapes = (
        lambda u: 2.5 * np.exp(-(((u - centre) / widths) ** 2).sum(axis=1) / 2),
        lambda u: np.sin(4 * sharpness * (u @ direction) + phase),
        lambda u: 2 * expit(8 * sharpness * ((u - centre) @ direction)),
        lambda u: 6 * ((u - centre) @ direction) * ((u - centre) @ across),
    )
    return shapes[random.choice(4, p=[0.4, 0.3, 0.2, 0.1])]


def _surface(random: np.random.Generator, count: int, wiggly: bool) -> Truth:
    """Draw a sum of three features. It takes a column for each index."""
    features = [_feature(random, count, wiggly) for _ in range(3)]
    heights = random.choice([-1, 1], 3) * random.uniform(0.5, 1, 3)
    return lambda u: heights @ [feature(u.reshape(len(u), count)) for feature in features]


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def _curve(setting: Setting, u: np.ndarray) -> np.ndarray:
    """Draw a curve, and give it mean 0 and variance 1 over `u`."""
    return _standard(_surface(setting.random, 1, setting.wiggly)(u))


def _index(setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    """Draw an index, and the coordinate in [0, 1] in which the truth is evenly smooth."""
    u = setting.random.uniform(size=setting.rows)
    if setting.spread == "lognormal":
        return np.exp(0.7 * ndtri(u)), u
    if setting.spread == "skewed":
        u = stats.beta.ppf(u, 1.3, 3.5)
    return u, u


def _names(prefix: str, codes: np.ndarray) -> np.ndarray:
    return np.array([f"{prefix}{code:05d}" for code in codes])


def _scaled(setting: Setting, values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Apply to `values` the map that gives `like` the setting's level and strength."""
    return setting.level + setting.strength * (values - like.mean()) / like.std()


def respond(random: np.random.Generator, family: str, eta: np.ndarray) -> np.ndarray:
    """Draw responses under the family's canonical link."""
    if family == "poisson":
        return random.poisson(np.exp(eta))
    return random.normal(eta) if family == "gaussian" else random.binomial(1, expit(eta))


def _case(
    setting: Setting, label: str, terms: str, peers: list[Peer], columns: Columns, truth: np.ndarray
) -> Case:
    """Scale the truth, and add a response to the columns and to the formulas."""
    eta = _scaled(setting, truth, truth)
    columns = columns | {"y": respond(setting.random, setting.family, eta)}
    has_matrix = any(values.ndim > 1 for values in columns.values())
    data = columns if has_matrix else pd.DataFrame(columns)
    peers = [replace(peer, formula=f"y ~ {peer.formula}") for peer in peers]
    return Case(setting, label, f"y ~ {terms}", peers, data, columns, eta)


def departures(
    random: np.random.Generator, shape: str, codes: np.ndarray, u: np.ndarray, wiggly: bool = False
) -> np.ndarray:
    """Draw each subject's departure from the shared curve: mean 0, and variance near 1."""
    count = codes.max() + 1
    level, slope, height = random.normal(size=(3, count))[:, codes]
    phase = random.uniform(0, 2 * np.pi, count)[codes]
    rate = random.uniform(*((6, 13) if wiggly else (3, 7)), count)[codes]
    wave = height * np.sin(rate * u + phase)
    if shape == "stationary":
        return 0.7 * level + wave
    if shape == "skewed":
        slope = random.exponential(size=count)[codes] - 1
    return 0.15 * level + 2 * slope * u**1.5 + 0.7 * u * wave


def curves(setting: Setting) -> Case:
    """Subjects' curves about a shared one. The odd variants have irregular times and sizes."""
    random, irregular = setting.random, setting.variant % 2
    shape = ("stationary", "stationary", "fanning", "fanning")[setting.variant]
    most = 60 if setting.family == "gaussian" else 45
    count = setting.units or int(np.clip(setting.rows // random.integers(12, 40), 15, most))
    if irregular:
        t, u = _index(setting)
        codes = random.choice(count, setting.rows, p=random.dirichlet(np.full(count, 4)))
    else:
        setting, visits = replace(setting, spread="uniform"), setting.rows // count
        t = u = np.tile(np.linspace(0, 1, visits), count)
        codes = np.repeat(np.arange(count), visits)
    own = departures(random, shape, codes, u, setting.wiggly)
    truth = _curve(setting, u) + random.uniform(0.5, 1.2) * own
    shared = f"s(t, k={min(20, len(np.unique(t)))})"
    peers = [
        Peer(name, f"{shared} + s(t, id, bs='fs', k=10{extra})", "bam")
        for name, extra in (("fs", ""), ("fs, m=1", ", m=1"))
    ]
    label = f"{count} {shape} subjects" + ", irregular" * irregular
    columns = {"t": t, "id": _names("s", codes)}
    return _case(setting, label, "s(t) + (s(t) | id)", peers, columns, truth)


def sz(setting: Setting) -> Case:
    """A few levels' departures from a shared curve: small or large, or in one level alone."""
    random, (x, u) = setting.random, _index(setting)
    count = int(random.integers(3, 8))
    codes = random.choice(count, setting.rows, p=random.dirichlet(np.full(count, 6)))
    label = ("small departures", "large departures", "one departs", "shifts alone")[setting.variant]
    sizes = (np.full(count, 0.25), np.full(count, 0.8), np.eye(count)[0], np.zeros(count))
    own = np.array([size * _curve(setting, u) for size in sizes[setting.variant]])
    shifts = random.normal(0, 0.3, count)
    truth = _curve(setting, u) + own[codes, np.arange(setting.rows)] + shifts[codes]
    peers = [
        Peer(name, f"s(x, k=20) + s(f, x, bs='sz', k=15{extra})")
        for name, extra in (("sz", ""), ("sz, id=1", ", id=1"))
    ]
    columns = {"x": x, "f": _names("f", codes)}
    terms = 's(x) + s(f, x, bs="sz")'
    return _case(setting, f"{count} levels, {label}", terms, peers, columns, truth)


def _indexes(setting: Setting, count: int, alike: int = 0) -> tuple[Columns, np.ndarray]:
    """Draw x1, x2 and so on. The first `alike` are uniform on one scale, as a map's are."""
    uniform = replace(setting, spread="uniform")
    drawn = [_index(uniform if place < alike else setting) for place in range(count)]
    units = [1 if place < alike else 10**place for place in range(count)]
    columns = {f"x{place + 1}": units[place] * x for place, (x, _) in enumerate(drawn)}
    return columns, np.column_stack([u for _, u in drawn])


def _product(setting: Setting, count: int, term: str, sizes: str, alike: int = 0) -> Case:
    """Draw one smooth `term` of `count` indexes, which mgcv fits with ``k=sizes``."""
    if alike == count:
        setting = replace(setting, spread="uniform")
    columns, u = _indexes(setting, count, alike)
    if '"cc"' in term:
        # The first index is a cycle: the truth reads it as a point on a circle.
        angle = 2 * np.pi * u[:, 0]
        u = np.column_stack([0.5 + 0.25 * np.cos(angle), 0.5 + 0.25 * np.sin(angle), u[:, 1:]])
    elif alike < count and setting.random.uniform() < 0.4:
        # The last index matters less than the others.
        u[:, -1] = 0.5 + 0.3 * (u[:, -1] - 0.5)
    truth = _surface(setting.random, u.shape[1], setting.wiggly)(u)
    peer = Peer("mgcv", f"{term.removesuffix(')')}, k={sizes})", "gam" if count == 2 else "bam")
    return _case(setting, term, term, [peer], columns, truth)


def two(setting: Setting) -> Case:
    """Surfaces of two indexes, as a control."""
    if setting.variant % 2:
        return _product(setting, 2, "s(x1, x2)", "100", alike=2)
    return _product(setting, 2, "te(x1, x2)", "10")


def _affords_more(setting: Setting) -> bool:
    """Tell whether larger margins suit mgcv. Beyond least squares they take it up to a minute."""
    return setting.family == "gaussian" and setting.rows >= 800


def three(setting: Setting) -> Case:
    """Three indexes: a product, a map by time, a cycle by two others, and an isotropic smooth."""
    size = 7 if _affords_more(setting) else 6
    variants = (
        ("te(x1, x2, x3)", f"{size}", 0),
        ("te(x1, x2, x3, d=c(2, 1))", f"c({size**2}, {size})", 2),
        ('te(x1, x2, x3, bs=c("cc", "cr", "cr"))', f"c({size + 1}, {size}, {size})", 1),
        ("s(x1, x2, x3)", "200", 3),
    )
    return _product(setting, 3, *variants[setting.variant])


def four(setting: Setting) -> Case:
    """Four indexes: a product, a map by two others, and an isotropic smooth."""
    size = 5 if _affords_more(setting) else 4
    variants = (
        ("te(x1, x2, x3, x4)", f"{size}", 0),
        ("te(x1, x2, x3, x4, d=c(2, 1, 1))", f"c({size**2}, {size}, {size})", 2),
        ("te(x1, x2, x3, x4)", f"{size}", 0),
        ("s(x1, x2, x3, x4)", "250", 4),
    )
    return _product(setting, 4, *variants[setting.variant])


def ti(setting: Setting) -> Case:
    """Two main effects, with no interaction, a weak one or a strong one."""
    columns, u = _indexes(setting, 2)
    label, size = (("no", 0), ("weak", 0.4), ("no", 0), ("strong", 1.2))[setting.variant]
    joint = _standard(_surface(setting.random, 2, setting.wiggly)(u))
    product = _standard(_curve(setting, u[:, 0]) * np.sin(3 * u[:, 1] - 1.5))
    truth = _curve(setting, u[:, 0]) + _curve(setting, u[:, 1]) + size * (joint + product) / 1.4
    peer = Peer("mgcv", "s(x1, k=20) + s(x2, k=20) + ti(x1, x2, k=8)")
    terms = "s(x1) + s(x2) + ti(x1, x2)"
    return _case(setting, f"{label} interaction", terms, [peer], columns, truth)


def _neighbours(centres: np.ndarray, names: np.ndarray) -> dict[str, list[str]]:
    """Join the areas whose Voronoi cells meet, but for distant pairs along the map's edge."""
    starts, others = spatial.Delaunay(centres).vertex_neighbor_vertices
    reach = 2.5 / len(centres) ** 0.5
    joined = {}
    for place, adjacent in enumerate(np.split(others, starts[1:-1])):
        near = np.linalg.norm(centres[adjacent] - centres[place], axis=1) < reach
        joined[str(names[place])] = names[np.sort(adjacent[near])].tolist()
    return joined


def areas(setting: Setting) -> Case:
    """A smooth or a rough map. The odd variants have uneven areas, and a tenth with no rows."""
    random, rough, uneven = setting.random, setting.variant // 2, setting.variant % 2
    count = setting.units or int(np.clip(setting.rows // random.integers(4, 20), 40, 250))
    centres = stats.qmc.Halton(2, seed=random).random(count)
    names = _names("a", np.arange(count))
    effects = _standard(_surface(random, 2, setting.wiggly)(centres))
    effects += rough * random.uniform(0.4, 1) * random.normal(size=count)
    shares = random.lognormal(0, uneven, count)
    shares[random.choice(count, uneven * count // 10, replace=False)] = 0
    codes = random.choice(count, setting.rows, p=shares / shares.sum())
    label = f"{count} areas, {'rough' if rough else 'smooth'}" + ", some empty" * uneven
    peers = [Peer("mrf", "s(area, bs='mrf', xt=list(nb=nb))")]
    setting, terms = replace(setting, spread="uniform"), "s(area, neighbours=nb)"
    case = _case(setting, label, terms, peers, {"area": names[codes]}, effects[codes])
    case = replace(case, neighbours=_neighbours(centres, names))
    if not uneven:
        return case
    empty = np.setdiff1d(np.arange(count), codes)
    truth = _scaled(setting, effects[empty], effects[codes])
    return replace(case, probe={"area": names[empty]}, probe_truth=truth)


def globe(setting: Setting) -> Case:
    """Points over the whole globe, crowded in the north, or in clusters."""
    random = setting.random
    label = ("even", "northern", "even", "clustered")[setting.variant]
    points = random.normal(size=(setting.rows, 3))
    if label == "northern":
        points[:, 2] += 1
    elif label == "clustered":
        points += (
            3 * np.array([_direction(random, 3) for _ in range(8)])[np.arange(len(points)) % 8]
        )
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    columns = {
        "lat": np.degrees(np.arcsin(points[:, 2])),
        "lon": np.degrees(np.arctan2(points[:, 1], points[:, 0])),
    }
    truth = _surface(random, 3, setting.wiggly)((points + 1) / 2)
    peers = [Peer("sos", "s(lat, lon, bs='sos', k=120)")]
    setting = replace(setting, spread="uniform")
    return _case(setting, label, 's(lat, lon, bs="sos")', peers, columns, truth)


def _exposures(setting: Setting, days: np.ndarray) -> np.ndarray:
    """Draw a seasonal series with serial noise: like temperature or, if skewed, pollution."""
    memory = setting.random.uniform(0.4, 0.85)
    noise = signal.lfilter([1], [1, -memory], setting.random.normal(size=len(days)))
    series = _standard(_standard(noise) + 0.8 * np.sin(2 * np.pi * days / 365))
    return 15 + 6 * series if setting.spread == "uniform" else 20 * np.exp(0.45 * series)


def _lag_effect(setting: Setting, x: np.ndarray, longest: int, linear: bool) -> Truth:
    """Draw the summed effect of histories, which have a column for each lag."""
    random, lag = setting.random, np.arange(longest + 1) / longest
    prompt = np.exp(-lag / random.uniform(0.1, 0.3))
    delayed = np.exp(-(((lag - random.uniform(0.2, 0.5)) / random.uniform(0.15, 0.3)) ** 2))
    if setting.wiggly:
        # Deaths brought forward are missing some days later.
        prompt -= 0.4 * np.exp(-(((lag - 0.4) / 0.15) ** 2))
    mix, threshold = random.uniform(0.2, 0.7), random.uniform(0, 1)

    def effect(histories: np.ndarray) -> np.ndarray:
        z = (histories - x.mean()) / x.std()
        if linear:
            return z @ (prompt + mix * delayed)
        heat = 3 * np.tanh(np.logaddexp(0, 3 * (z - threshold)) / 9)
        return heat @ prompt + mix * np.logaddexp(0, -2 * z) @ delayed / 3

    return effect


def _lag_peers(longest: int, linear: bool, others: str) -> list[Peer]:
    size = min(10, longest)
    term = f"s(L, by=X, k={size})" if linear else f"te(X, L, k=c(10, {size}))"
    exposure = "lin" if linear else "ps"
    return [Peer("mgcv", f"y ~ {term}{others}"), Peer("dlnm", f"y ~ cb{others}", "gam", exposure)]


def _histories(frame: pd.DataFrame, longest: int) -> np.ndarray:
    """Look up each row's exposure at every lag. A day that is not in the frame gives NaN."""
    x = frame.set_index(["city", "day"])["x"]
    earlier = ([frame["city"], frame["day"] - lag] for lag in range(longest + 1))
    return np.column_stack([x.reindex(pd.MultiIndex.from_arrays(keys)) for keys in earlier])


def lags(setting: Setting) -> Case:
    """Distributed lags: a surface, a linear one, one with gaps and a trend, and three series."""
    random, label = setting.random, ("surface", "linear", "gaps and trend", "3 series")
    linear, gaps, several = (setting.variant == variant for variant in (1, 2, 3))
    longest, cities = random.choice([7, 14, 14, 14, 21]), 3 if several else 1
    city, day = np.divmod(np.arange(setting.rows), -(-setting.rows // cities))
    frame = pd.DataFrame({"city": _names("c", city), "day": day, "x": _exposures(setting, day)})
    frame = frame.drop(random.choice(len(frame), 4 * gaps, replace=False)).reset_index(drop=True)
    x, day, histories = frame["x"].to_numpy(), frame["day"].to_numpy(), _histories(frame, longest)
    full = ~np.isnan(histories).any(axis=1)
    effect = _lag_effect(setting, x, longest, linear)
    truth = effect(np.nan_to_num(histories, nan=x.mean()))
    truth += gaps * 0.5 * truth.std() * _curve(setting, day / day.max())
    eta = _scaled(setting, truth, truth[full])
    frame["y"] = respond(random, setting.family, eta)

    lag = np.broadcast_to(np.arange(longest + 1), histories.shape)
    in_r = {"y": frame["y"].to_numpy(), "day": day, "X": histories, "L": lag}
    options = ", linear=True" * linear + ", by=city" * several
    points = np.quantile(x, [0.5, 0.01, 0.05, 0.1, 0.2, 0.3, 0.7, 0.8, 0.9, 0.95, 0.99])
    cumulative = _scaled(setting, effect(np.outer(points, np.ones(longest + 1))), truth[full])
    return Case(
        setting,
        f"{longest} lags, {label[setting.variant]}",
        f"y ~ lags(x, {longest}, time=day{options})" + " + s(day)" * gaps,
        _lag_peers(longest, linear, " + s(day, k=20)" * gaps),
        frame,
        {name: values[full] for name, values in in_r.items()},
        eta[full],
        probe={"x": points[1:]},
        probe_truth=cumulative[1:] - cumulative[0],
        reference=float(points[0]),
    )


def matrices(setting: Setting) -> Case:
    """Sums over columns: signals on a shared grid, or a weighted sum at each row's own points."""
    random, width = setting.random, int(setting.random.integers(15, 60))
    label = ("smooth signals", "rough signals", "own points", "signals and s(z)")[setting.variant]
    if label == "own points":
        width //= 5
        drawn = _index(replace(setting, rows=setting.rows * width))
        x, u = (values.reshape(-1, width) for values in drawn)
        weights = random.exponential(size=x.shape)
    else:
        setting, memory = replace(setting, spread="uniform"), 0.3 if "rough" in label else 0.9
        x = u = np.tile(np.linspace(0, 1, width), (setting.rows, 1))
        weights = signal.lfilter([1], [1, -memory], random.normal(size=x.shape))
    truth = (weights * (0.3 + _curve(setting, u.ravel()).reshape(u.shape))).sum(axis=1)
    columns = {"X": x, "L": weights}
    terms, in_r = "s(X, by=L)", f"s(X, by=L, k={min(len(np.unique(x)), 25)})"
    if "s(z)" in label:
        columns["z"] = random.uniform(size=setting.rows)
        truth = _standard(truth) + 0.6 * _curve(setting, columns["z"])
        terms, in_r = f"{terms} + s(z)", f"{in_r} + s(z, k=20)"
    return _case(setting, f"{width} columns, {label}", terms, [Peer("mgcv", in_r)], columns, truth)


KINDS = {
    kind.__name__: kind for kind in (curves, sz, three, four, ti, areas, globe, lags, matrices, two)
}


def draw_case(kind: str, draw: int, number: int) -> Case:
    """Draw a numbered design of a kind. It does not depend on which others are drawn."""
    random = np.random.default_rng([SEED, draw, number, *kind.encode()])
    family = FAMILIES[number % 3]
    fewest = 800 if family == "binomial" else 500 if kind == "four" else 300
    level, strength = {
        "gaussian": (0, random.choice([0.7, 1.5, 3])),
        "poisson": (random.uniform(0, 2), random.uniform(0.4, 0.8)),
        "binomial": (random.uniform(-1, 0.5), random.uniform(1, 1.6)),
    }[family]
    rows = round(fewest * (3000 / fewest) ** random.uniform())
    wiggly, spread = bool(random.integers(2)), str(random.choice(SPREADS))
    return KINDS[kind](Setting(random, rows, family, number % 4, wiggly, spread, level, strength))


def sized_case(kind: str, rows: int, family: str = "gaussian", **options: Any) -> Case:
    """Draw an ordinary design of a given size, to be timed."""
    level, strength = (1, 0.6) if family == "poisson" else (0, 1.5)
    random = np.random.default_rng([SEED, rows])
    return KINDS[kind](Setting(random, rows, family, level=level, strength=strength, **options))


def random_arms(random: np.random.Generator, codes: np.ndarray) -> np.ndarray:
    """Put half of the subjects in each arm, and return each row's arm."""
    return np.array(["a", "b"])[random.permutation(codes.max() + 1)[codes] % 2]


def null_trial(random: np.random.Generator, shape: str, count: int, family: str) -> pd.DataFrame:
    """Draw `count` subjects with 10 visits each, in two arms that do not differ."""
    codes, t = np.repeat(np.arange(count), 10), np.tile(np.linspace(0, 1, 10), count)
    truth = np.sin(3 * t) + t + departures(random, shape, codes, t)
    y = respond(random, family, 1 + 0.4 * truth if family == "poisson" else 2 * truth)
    return pd.DataFrame(
        {"y": y, "t": t, "id": _names("s", codes), "arm": random_arms(random, codes)}
    )
