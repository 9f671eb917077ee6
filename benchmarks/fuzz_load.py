"""Damage the sample files of every format at random, and load them.

The only right outcomes are a result and a BregmanCVError. The text of a formula is left alone, as
it is code. From the repository's root, with a cap on memory:

    (ulimit -v 2000000; nice python -m benchmarks.fuzz_load --minutes 10)
"""

import argparse
import copy
import json
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import bregmancv as bcv
from bregmancv.results.saving.document import digest
from tests.results.samples.archives import arrays_of, as_member, members, places, rewrite
from tests.results.samples.make_samples import HERE

ODD_VALUES = [
    *(None, True, False, 0, 1, -1, 2, 79, 10**11, 10**400, 0.5, -0.0, 1e-320, 1e308, "", "a"),
    *([], {}, [[]], [None], [10**11], [0, 10**11, 1], {"type": "array", "name": "0"}),
    *({"type": "float", "value": text} for text in ("nan", "inf", "-inf")),
    {"type": "repeated", "name": "0", "shape": [10**11]},
]
DTYPES = ("f2", "f4", ">f8", "i1", "i8", "u8", "?", "c16", "U3", "S2", "M8[s]", "m8[ns]", "V8")


def mutate_document(document: Any, rng: random.Random) -> None:
    """Remove, repeat or replace one value. Every kind of place is as likely, however common."""
    kinds: dict[Any, list[tuple[Any, Any]]] = {}
    for container, key in places(document):
        if key != "formula":
            kind = (*container, key) if isinstance(container, dict) else type(container[key])
            kinds.setdefault(kind, []).append((container, key))
    (container, key), (other, at) = (rng.choice(one) for one in rng.choices([*kinds.values()], k=2))
    match rng.randrange(5):
        case 0:
            del container[key]
        case 1 if isinstance(container[key], list) and container[key]:
            container[key].append(copy.deepcopy(rng.choice(container[key])))
        case 2:
            container[key] = copy.deepcopy(other[at])
        case _:
            container[key] = copy.deepcopy(rng.choice(ODD_VALUES))


def mutated_array(array: Any, rng: random.Random) -> Any:
    """Change an array's shape, its dtype or its values."""
    match rng.randrange(6):
        case 0 if array.ndim:
            return np.delete(array, slice(rng.choice([1, None])), rng.randrange(array.ndim))
        case 1:
            return rng.choice([array[None], array.T, array.ravel(), np.flip(array)])
        case 2:
            # NumPy refuses some casts, such as dates to short strings.
            with suppress(RuntimeError, TypeError, ValueError):
                return array.astype(rng.choice(DTYPES))
        case 3 if array.size:
            array, odd = array.copy(), rng.choice([np.nan, np.inf, -1, 0, 1e300, 1e-300, 2**40])
            array.flat[rng.randrange(array.size)] = np.array(odd).astype(array.dtype)
            return array
    return np.zeros_like(array)


def damaged(content: dict[str, bytes], rng: random.Random) -> dict[str, bytes]:
    """Return a file's members after a few changes, mostly under a digest that matches them."""
    document, arrays = json.loads(content["fit.json"]), arrays_of(content)
    for name in rng.sample(sorted(arrays), rng.choice([0, 0, 1, 2])):
        arrays[name] = mutated_array(arrays[name], rng)
    for _ in range(rng.choice([0, 1, 1, 3])):
        mutate_document(document, rng)
    if "digest" in document and rng.random() < 0.9:
        document["digest"] = digest(document, {Path(key).stem: arrays[key] for key in arrays})
    written = {name: as_member(array) for name, array in arrays.items()}
    if rng.random() < 0.05:
        name = rng.choice(sorted(arrays))
        written[name] = as_member(arrays[name], rng.choice([(10**11,), (-1,), (0, 10**30), ()]))
    return {"fit.json": json.dumps(document).encode(), **written}


def outcome(path: Path) -> str:
    """Load a file, and say what happened."""
    try:
        bcv.load(path)
    except bcv.BregmanCVError:
        return "refused"
    except Exception as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__} at {Path(where.filename).name}:{where.lineno}"
    return "loaded"


def main() -> None:
    """Count the outcomes, and fail if any is wrong."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0, help="of the first case; each has its own")
    arguments = parser.parse_args()
    samples = [members(path) for path in sorted(HERE.rglob("*.bcv"))]
    counts: Counter[str] = Counter()
    seed, slowest, end = arguments.seed, 0.0, time.monotonic() + 60 * arguments.minutes
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.bcv"
        while time.monotonic() < end:
            rng = random.Random(seed)
            rewrite(path, damaged(rng.choice(samples), rng))
            began = time.process_time()
            counts[found := outcome(path)] += 1
            slowest = max(slowest, time.process_time() - began)
            if counts[found] == 1 and found not in ("loaded", "refused"):
                print(f"seed {seed}: {found}", flush=True)
            seed += 1
    print(f"{dict(counts)}; the slowest load took {slowest:.2f} s")
    sys.exit(bool(set(counts) - {"loaded", "refused"}))


if __name__ == "__main__":
    main()
