"""Awkward designs and real tables for random curves, products, maps and lags.

sweep_terms.py and audit_terms.py score them. A simulated design crosses a kind of term with a flaw.
"""

import re
import subprocess
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri

import bregmancv as bcv

from .flaws import NOISES
from .peers import cache_folder
from .product_designs import _neighbours, _standard, _surface, departures, respond
from .r_tables import with_factors

SEED, LONGEST_LAG = 20291, 7
# Each kind's terms, here and in mgcv, where `k` is the largest size of basis that it can fit.
# Of several terms, the last is the one under test.
KINDS = {
    "curves": ("s({0}) + (s({0}) | {1})", "s({0}, k=k) + s({0}, {1}, bs='fs', k=min(k, 6))"),
    "sz": ("s({0}) + s({0}, {1}, bs='sz')", "s({0}, k=k) + s({0}, {1}, bs='sz', k=k, id=1)"),
    "te3": ("te({0}, {1}, {2})", "te({0}, {1}, {2}, k=min(k, 5))"),
    "s3": ("s({0}, {1}, {2})", "s({0}, {1}, {2}, k=k^2 + 2)"),
    "te4": ("te({0}, {1}, {2}, {3})", "te({0}, {1}, {2}, {3}, k=3)"),
    "vc3": (
        "vc(({0}, {1}, {2}), {3})",
        "te({0}, {1}, {2}, k=min(k, 4)) + te({0}, {1}, {2}, by={3}, k=min(k, 4))",
    ),
    "ti": (
        "s({0}) + s({1}) + ti({0}, {1})",
        "s({0}, k=k) + s({1}, k=k) + ti({0}, {1}, k=min(k, 5))",
    ),
    "areas": (
        "s({0}, neighbours=nb)",
        "s({0}, bs='mrf', xt=list(nb=nb), k=if (k < 10) 2 * k else -1)",
    ),
    "globe": ("s({0}, {1}, bs='sos')", "s({0}, {1}, bs='sos', k=5 * k)"),
    "lags": (f"lags({{0}}, {LONGEST_LAG}, time=day)", "te(past, lag, k=min(k, 6))"),
    "linear lags": (f"lags({{0}}, {LONGEST_LAG}, time=day, linear=True)", "s(lag, by=past, k=k)"),
    "matrices": ("s(lag, by=past)", "s(lag, by=past, k=k)"),
    "fx": ("s({0}, k=5, fx=TRUE)", "s({0}, k=5, fx=TRUE)"),
    "pc": ("s({0}, pc={1})", "s({0}, pc={1}, k=k)"),
}
SERIES = ("lags", "linear lags", "matrices")


@dataclass(frozen=True)
class Model:
    """A kind of term on its `columns`, beside the `rest`. The response is the frame's y."""

    name: str
    kind: str
    columns: tuple[Any, ...]
    frame: pd.DataFrame
    family: str = "gaussian"
    rest: str = ""
    neighbours: dict[str, list[str]] = field(default_factory=dict)
    options: dict[str, str] = field(default_factory=dict)

    def _written(self, terms: str, rest: str) -> str:
        return "y ~ " + " + ".join(filter(None, [rest, terms.format(*self.columns)]))

    @property
    def formula(self) -> str:
        """Our formula."""
        return self._written(KINDS[self.kind][0], self.rest)

    @property
    def mgcv_formula(self) -> str:
        """The same model in mgcv."""
        return self._written(KINDS[self.kind][1], re.sub(r"s\((\w+)\)", r"s(\1, k=k)", self.rest))

    @property
    def usable(self) -> np.ndarray:
        """Which rows have a response and, in a series, a whole history."""
        whole = np.isfinite(np.stack(self.frame["past"])).all(axis=1) if "past" in self.frame else 1
        return np.logical_and(self.frame["y"].notna().to_numpy(), whole)

    def fit(self, held: Any = False, formula: str = "") -> bcv.SmoothGLMResult:
        """Fit without the `held` rows. Those of a distributed lag still lend their exposures."""
        if "lags" in self.kind:
            rows = self.frame.assign(y=self.frame["y"].mask(self.usable & held))
        else:
            rows = self.frame[self.usable & ~np.asarray(held)]
        return _gam(formula or self.formula, rows, self.family, self.neighbours, self.options)


def _gam(formula: str, rows: pd.DataFrame, family: str, nb: dict, options: dict) -> Any:
    """Fit where the formula can find `nb`."""
    return bcv.gam(formula, rows, family, **options)


def seeded(draw: int, name: str, number: int = 0) -> np.random.Generator:
    """Return random numbers that do not depend on which other cases are drawn."""
    return np.random.default_rng([SEED, draw, zlib.crc32(name.encode()), number])


def _histories(x: np.ndarray) -> np.ndarray:
    return pd.Series(x).shift(list(range(LONGEST_LAG + 1))).to_numpy()


def with_histories(frame: pd.DataFrame, exposure: str) -> pd.DataFrame:
    """Number the rows by `day`, and add the matrices `past` and `lag`."""
    past = _histories(frame[exposure].to_numpy())
    lag = np.broadcast_to(np.arange(LONGEST_LAG + 1.0), past.shape)
    return frame.assign(day=np.arange(len(frame)), past=list(past), lag=list(lag))


def serial(random: np.random.Generator, rows: int, memory: float = 0.8) -> np.ndarray:
    """Draw an autoregressive series of unit variance."""
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.normal(size=rows + 50))[50:]


def grid_map(side: int) -> dict[str, list[str]]:
    """Return the neighbours of a square grid's cells."""
    cells = [(i, j) for i in range(side) for j in range(side)]
    return {
        f"a{i}_{j}": [f"a{p}_{q}" for p, q in cells if abs(p - i) + abs(q - j) == 1]
        for i, j in cells
    }


def cells_of(east: np.ndarray, north: np.ndarray, side: int) -> list[str]:
    """Name the cell of `grid_map` that holds each point of the unit square."""
    places = (np.column_stack([east, north]) * side).astype(int).clip(0, side - 1)
    return [f"a{i}_{j}" for i, j in places]


@dataclass(frozen=True)
class Flaw:
    """How a simulated table is awkward. `level` is the mean of the linear predictor."""

    rows: int = 250
    family: str = "gaussian"
    level: float = 0.0
    indexes: str = "even"
    noise: str = "normal"
    noise_size: float = 0.7
    unit: float = 1.0
    options: dict[str, str] = field(default_factory=dict)


FLAWS = {
    "none": Flaw(),
    "25 rows": Flaw(25),
    "60 rows": Flaw(60),
    "skewed indexes": Flaw(indexes="skewed"),
    "outlying indexes": Flaw(indexes="outlying"),
    "ties": Flaw(indexes="tied"),
    "collinear": Flaw(indexes="collinear"),
    "timestamps": Flaw(indexes="timestamps", unit=1e-7),
    "tiny units": Flaw(indexes="tiny", unit=1e8),
    "little noise": Flaw(noise_size=0.01),
    "t3": Flaw(noise="t3"),
    "outliers": Flaw(noise="outliers"),
    "uneven variance": Flaw(noise="unequal variance"),
    "uneven variance, HC3": Flaw(noise="unequal variance", options={"cov_type": "HC3"}),
    "uneven weights": Flaw(noise="weighted", options={"weights": "w"}),
    "clusters": Flaw(indexes="clustered", noise="clustered", options={"groups": "cluster"}),
    "sparse counts": Flaw(family="poisson", level=-1.5),
    "huge counts": Flaw(100, "poisson", 7),
    "rare events": Flaw(400, "binomial", -3),
    "50 yes or no": Flaw(50, "binomial"),
}
COLUMNS = {
    "curves": ("a", "id"),
    "sz": ("a", "g"),
    "vc3": ("a", "b", "c", "x"),
    "areas": ("area",),
    "globe": ("lat", "lon"),
} | dict.fromkeys(SERIES, ("e",))
CLUSTER_ROWS, MAP_SIDE = 10, 6


def _indexes(random: np.random.Generator, rows: int, how: str) -> tuple[np.ndarray, np.ndarray]:
    """Draw four indexes and an exposure, and the coordinates in which the truth is smooth."""
    latent = np.column_stack([random.normal(size=(rows, 4)), serial(random, rows)])
    if how == "collinear":
        latent[:, :4] = 0.95 * random.normal(size=(rows, 1)) + 0.31 * latent[:, :4]
    elif how == "clustered":
        latent = (latent + random.normal(size=(rows, 5))[np.arange(rows) // CLUSTER_ROWS]) / 2**0.5
    u = np.round(4 * ndtr(latent)) / 4 if how == "tied" else ndtr(latent)
    if how == "skewed":
        return np.exp(1.2 * ndtri(u)), u
    if how == "outlying":
        return np.where(u > 0.992, 30 * u, u), u
    return {"timestamps": 1.7e9 + 1e5 * u, "tiny": 1e-8 * u}.get(how, u), u


def _design(random: np.random.Generator, rows: int, flaw: Flaw) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw the columns of every kind. Skewed indexes make uneven levels, and crowd the pole."""
    x, u = _indexes(random, rows, flaw.indexes)
    share = u**3 if flaw.indexes == "skewed" else u
    # With odd units, the globe's points lie in one town.
    reach = 1e-3 if flaw.unit != 1 else 1
    frame = pd.DataFrame(x, columns=list("abcde")).assign(
        x=random.normal(size=rows),
        z=random.random(rows),
        w=random.lognormal(0, 1.5, rows),
        id=[f"s{code}" for code in (share[:, 3] * min(15, flaw.rows // 5) * 0.999).astype(int)],
        g=[f"g{code}" for code in (share[:, 3] * 3.999).astype(int)],
        area=cells_of(share[:, 0], share[:, 1], MAP_SIDE),
        lat=reach * (90 - 180 * share[:, 0]),
        lon=reach * (360 * u[:, 1] - 180),
        cluster=np.arange(rows) // CLUSTER_ROWS,
    )
    return frame, u


def _truths(
    random: np.random.Generator, kind: str, frame: pd.DataFrame, u: np.ndarray
) -> tuple[Any, np.ndarray]:
    """Return the effect of the kind's earlier terms, and that of its last."""

    def shape(at: np.ndarray) -> np.ndarray:
        return _standard(_surface(random, at.size // len(at), False)(at))

    if kind in ("curves", "sz"):
        codes = frame[COLUMNS[kind][1]].factorize()[0]
        levels = (kind == "curves") * 0.5 * random.normal(size=codes.max() + 1)[codes]
        return shape(u[:, 0]) + levels, 0.6 * departures(random, "stationary", codes, u[:, 0])
    if kind == "ti":
        return (shape(u[:, 0]) + shape(u[:, 1])) / 1.4, 0.6 * shape(u[:, :2])
    if kind == "vc3":
        return 0, (shape(u[:, :3]) + frame["x"].to_numpy() * shape(u[:, :3])) / 1.4
    if kind == "areas":
        centres = pd.DataFrame(u[:, :2]).groupby(frame["area"]).transform("mean")
        return 0, shape(centres.to_numpy())
    if kind == "globe" and frame["lat"].std() > 1:
        lat, lon = np.radians(frame[["lat", "lon"]].to_numpy().T)
        points = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
        return 0, shape((points + 1) / 2)
    if kind in SERIES:
        exposure = shape(u[:, 4]) if kind == "lags" else _standard(frame["e"].to_numpy())
        decay = np.exp(-np.arange(LONGEST_LAG + 1) / random.uniform(1, 4))
        return 0, _standard(np.nan_to_num(_histories(exposure)) @ decay)
    return 0, shape(u[:, : {"te3": 3, "s3": 3, "te4": 4, "globe": 2}.get(kind, 1)])


def _noise(random: np.random.Generator, how: str, frame: pd.DataFrame, u: np.ndarray) -> Any:
    normal = random.normal(size=len(frame))
    if how == "clustered":
        return 0.8 * normal + 0.6 * random.normal(size=len(frame))[frame["cluster"]]
    if how == "weighted":
        return normal / np.sqrt(frame["w"])
    return normal if how == "normal" else NOISES[how](random, u)


def simulated(
    kind: str, flaw_name: str, draw: int, number: int = 0, further: int = 0, null: bool = False
) -> Model:
    """Draw a design with `further` rows at its end, and the true linear predictor in `eta`.

    Under the `null`, the last term has no effect, and stands beside a curve that has one.
    """
    flaw, random = FLAWS[flaw_name], seeded(draw, f"{kind} {flaw_name}", number)
    frame, u = _design(random, flaw.rows + further + LONGEST_LAG * (kind in SERIES), flaw)
    earlier, last = _truths(random, kind, frame, u)
    truth = earlier + (np.sin(6 * frame["z"].to_numpy()) if null else last)
    if flaw.family == "gaussian":
        eta = flaw.unit * truth
        noise = _noise(random, flaw.noise, frame, u[:, 4 if kind in SERIES else 0])
        y = eta + flaw.unit * flaw.noise_size * noise
    else:
        eta = flaw.level + 0.8 * np.clip(truth, -4, 4)
        y = respond(random, flaw.family, eta)
    frame = with_factors(frame.assign(y=y, eta=eta))
    columns = ("a", frame["a"].median()) if kind == "pc" else COLUMNS.get(kind, tuple("abcd"))
    return Model(
        flaw_name,
        kind,
        columns,
        with_histories(frame, "e") if kind in SERIES else frame,
        flaw.family,
        "s(z)" * null,
        grid_map(MAP_SIDE) if kind == "areas" else {},
        flaw.options,
    )


# R code for the tables that are not plain data sets. The longest are cut, for mgcv's sake.
RECIPES = {
    "Sitka": "subset(MASS::Sitka, tree > 45)",
    "Milk": "subset(nlme::Milk, as.integer(Cow) %% 3 == 0)",
    "epil": "subset(MASS::epil, subject > 20 & subject < 55)",
    "quakes": "datasets::quakes[1:500, ]",
    "states": "data.frame(state.x77, lat=state.center$y, lon=state.center$x, area=state.abb)",
    "columb": "{data(columb, package='mgcv'); transform(columb, east=x, north=y)}",
    "chicago": "dlnm::chicagoNMMAPS[1:1100, ]",
    "Seatbelts": "data.frame(Seatbelts, month=as.vector(cycle(Seatbelts)))",
    "BJsales": "data.frame(sales=diff(BJsales), lead=diff(BJsales.lead))",
    "lynx": "data.frame(now=log(lynx[-1]), before=log(lynx[-114]))",
    "sunspots": "data.frame(now=sunspot.year[-1], before=sunspot.year[-289])",
}
# The table, response, family, kind of term, its columns, and the other terms.
REAL = (
    ("ChickWeight", "weight", "gaussian", "curves", "Time Chick", ""),
    ("nlme::Orthodont", "distance", "gaussian", "curves", "age Subject", "Sex"),
    ("Sitka", "size", "gaussian", "curves", "Time tree", "treat"),
    ("nlme::BodyWeight", "weight", "gaussian", "curves", "Time Rat", ""),
    ("Theoph", "conc", "gaussian", "curves", "Time Subject", ""),
    ("CO2", "uptake", "gaussian", "curves", "conc Plant", ""),
    ("Loblolly", "height", "gaussian", "curves", "age Seed", ""),
    ("Milk", "protein", "gaussian", "curves", "Time Cow", "Diet"),
    ("Indometh", "conc", "gamma", "curves", "time Subject", ""),
    ("Orange", "circumference", "gaussian", "curves", "age Tree", ""),
    ("nlme::Soybean", "weight", "gamma", "sz", "Time Year", "Variety"),
    ("epil", "y", "poisson", "curves", "period subject", "lbase"),
    ("ChickWeight", "weight", "gamma", "sz", "Time Diet", ""),
    ("CO2", "uptake", "gaussian", "sz", "conc Type", "Treatment"),
    ("Puromycin", "rate", "gaussian", "sz", "conc state", ""),
    ("iris", "Sepal_Width", "gaussian", "sz", "Petal_Length Species", ""),
    ("airquality", "Ozone", "gamma", "te3", "Solar_R Wind Temp", ""),
    ("stackloss", "stack_loss", "gaussian", "te3", "Air_Flow Water_Temp Acid_Conc_", ""),
    ("rock", "perm", "gamma", "te3", "area peri shape", ""),
    ("quakes", "stations", "poisson", "te3", "lat long depth", "s(mag)"),
    ("MASS::Pima.tr", "type", "binomial", "te3", "glu bmi age", ""),
    ("iris", "Petal_Width", "gaussian", "s3", "Sepal_Length Sepal_Width Petal_Length", ""),
    ("swiss", "Fertility", "gaussian", "s3", "Agriculture Education Catholic", ""),
    ("MASS::Boston", "medv", "gaussian", "te4", "lstat rm dis crim", ""),
    ("MASS::cpus", "perf", "gamma", "te4", "syct mmax cach chmax", ""),
    ("MASS::Boston", "medv", "gaussian", "vc3", "lstat dis nox rm", ""),
    ("trees", "Volume", "gamma", "ti", "Girth Height", ""),
    ("mtcars", "mpg", "gaussian", "ti", "wt hp", ""),
    ("airquality", "Ozone", "gaussian", "ti", "Wind Temp", ""),
    ("MASS::hills", "time", "gaussian", "ti", "dist climb", ""),
    ("MASS::birthwt", "low", "binomial", "ti", "age lwt", "smoke"),
    ("columb", "crime", "gaussian", "areas", "district", ""),
    ("columb", "home_value", "gamma", "areas", "district", "s(income)"),
    ("states", "Murder", "gaussian", "areas", "area", ""),
    ("quakes", "depth", "gaussian", "areas", "area", ""),
    ("quakes", "depth", "gaussian", "globe", "lat long", ""),
    ("states", "Frost", "gaussian", "globe", "lat lon", ""),
    ("chicago", "death", "poisson", "lags", "temp", "s(day)"),
    ("chicago", "resp", "poisson", "linear lags", "o3", "s(day)"),
    ("airquality", "Ozone", "gamma", "lags", "Temp", "Wind"),
    ("Seatbelts", "VanKilled", "poisson", "linear lags", "PetrolPrice", "law"),
    ("BJsales", "sales", "gaussian", "linear lags", "lead", ""),
    ("lynx", "now", "gaussian", "lags", "before", ""),
    ("sunspots", "now", "gaussian", "lags", "before", ""),
    ("sunspots", "now", "gaussian", "matrices", "before", ""),
    ("MASS::mcycle", "accel", "gaussian", "fx", "times", ""),
    ("MASS::Boston", "medv", "gaussian", "fx", "crim", "s(rm)"),
    ("cars", "dist", "gaussian", "pc", "speed 15", ""),
)


def real_table(name: str) -> pd.DataFrame:
    """Read a table of R's, under names that a formula can hold."""
    recipe = RECIPES.get(name, name)
    path = cache_folder() / f"table-{zlib.crc32(recipe.encode())}.csv"
    if not path.exists():
        script = f"write.csv({recipe}, row.names=FALSE)"
        path.write_bytes(subprocess.check_output(["Rscript", "-e", script]))
    return pd.read_csv(path).rename(columns=lambda column: column.replace(".", "_"))


def _with_map(table: pd.DataFrame, area: str) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Join areas by their centres. A table of points is cut into the cells of a grid."""
    names = next(
        pair for pair in (["east", "north"], ["lon", "lat"], ["long", "lat"]) if pair[0] in table
    )
    points = table[names].rank(pct=True).to_numpy()
    if area not in table:
        return table.assign(**{area: cells_of(*points.T, 10)}), grid_map(10)
    table = table.assign(**{area: "a" + table[area].astype(str)})
    return table, _neighbours(points, table[area].to_numpy())


def real_models(only: str = "") -> Iterator[Model]:
    """Yield the real tables' models. `only` lists kinds or tables, joined by commas."""
    for name, response, family, kind, written, rest in REAL:
        short, columns = name.split("::")[-1], tuple(written.split())
        if only and not {short, kind} & set(only.split(",")):
            continue
        table, neighbours = real_table(name), {}
        if kind == "areas":
            table, neighbours = _with_map(table, columns[0])
        y = table[response]
        used = [column for column in table if column in re.findall(r"\w+", f"{written} {rest}")]
        frame = table[used].assign(y=(y == y.max() if family == "binomial" else y).astype(float))
        if kind in ("curves", "sz"):
            frame[columns[1]] = "level " + frame[columns[1]].astype(str)
        frame = with_factors(frame if kind in SERIES else frame.dropna().reset_index(drop=True))
        model = Model(short, kind, columns, frame, family, rest, neighbours)
        yield replace(model, frame=with_histories(frame, columns[0])) if kind in SERIES else model
