"""From the records of format 1 to a tree of format 2.

Format 1 has no digest. So every field is read here, even those that are then discarded, and what
is only passed on is checked by the decoder.
"""

import re
from typing import Any

import numpy as np

from ....formula import Recipe
from ..document import OPAQUE, Tree
from ..parts import Part
from .smoothers import migrate_smoothers, read_smoothing

METHODS = ("fixed", "candidates", "search", "screen", "average")
# A search began at a span of 1, or at no less than four times the range, but for rounding.
WIDEST = 3.99


def migrate(content: Any) -> Tree:
    """Return the tree that means the same as the unpacked `state` of a document."""
    state = Part(_without_wrappers(content), "state")
    problem, fit, readout = state["problem"], state["fit"], state["readout"]
    count = len(fit["predictor"].floats(None))
    state["scoring"]["loss"]["type"].text(("loss",))
    problem["family"]["type"].text(("family",))
    recipe = _foreign(state["recipe"], "recipe")
    for column in state["recipe"]["arrays"].named().values():
        column.array(None if column.array().dtype.kind in "Mm" else ("f8", "i8", "i4"))
    tree = {
        **_same(state, "formula", "notes"),
        "recipe": recipe,
        "response": {"name": state["response_name"].value, **_same(state, "positive_level")},
        "family": _family(problem["family"]),
        "rows": {
            "used": count,
            "missing": state["rows_missing"].value,
            "zero_weight": state["rows_zero_weight"].value,
        },
        "settings": {**_same(state, "preset", "cov_type"), **_settings(problem["settings"])},
        "scoring": _scoring(state["scoring"]),
        "curves_centred": problem["additive"].value,
        "terms": (terms := _terms(state, count)),
        "constants": {
            "columns": _columns(problem["constants"]),
            "sources": state["sources"].value,
            "terms": _constant_terms(state, recipe, terms),
            "values": fit["constants"].value,
            "reported_names": readout["names"].value,
            "to_reported": readout["constants"].value,
        },
        "randoms": [],
        "converged": fit["converged"].value,
        "data": _data(state),
        "tables": None,
    }
    if unknown := next(state.unread(), None):
        raise ValueError(f"{unknown} does not belong in it")
    return tree


def _without_wrappers(value: Any) -> Any:
    """Replace each record by its fields, which tell its kind as well as its name does."""
    match value:
        case list():
            return list(map(_without_wrappers, value))
        case {"type": "record", "name": str(), "fields": dict() as fields}:
            return {key: _without_wrappers(item) for key, item in fields.items()}
    return value


def _same(record: Part, *fields: str) -> Tree:
    return {field: record[field].value for field in fields}


def _foreign(record: Part, kind: str) -> Tree:
    record["type"].text((kind,))
    return _same(record, OPAQUE, "arrays")


def _family(family: Part) -> Tree:
    described = _same(family["described"], "name", "link", "loss", "shape", "bernoulli")
    family["described"]["bernoulli"].flag()
    return {OPAQUE: described, "means": family["means"].value}


def _settings(settings: Part) -> Tree:
    settings["threads"].whole(1)
    # Control took 0 and 1 for False and True.
    progress = settings["progress"].value
    progress = bool(progress) if type(progress) is int and progress in (0, 1) else progress
    return {**_same(settings, "solver", "evaluation", "tol", "max_iter"), "progress": progress}


def _scoring(scoring: Part) -> Tree:
    return {
        **_same(scoring, "criterion", "penalty_factor", "design"),
        **_same(scoring["resampling"], "seed", "n_jobs"),
        "loss": scoring["loss"]["name"].value,
        "resamples": scoring["resampling"]["count"].value,
        "marginal": False,
    }


def _columns(block: Part) -> Tree:
    return {
        "names": block["names"].value,
        **_same(block["basis"], "intercept", "shift"),
        "whitening": block["basis"]["matrix"].value,
    }


def _data(state: Part) -> Tree:
    problem = state["problem"]
    return {
        "labels": _foreign(state["labels"], "labels"),
        "trials": state["trials"].value,
        **_same(problem, "response", "weights", "offset", "groups"),
        **_same(state["fit"], "predictor", "leverage"),
        "terms": [
            {"indexes": [term["index"].value], "columns": term["block"]["columns"].value}
            for term in problem["terms"].each()
        ],
        "constants": problem["constants"]["columns"].value,
        "randoms": [],
    }


def _terms(state: Part, count: int) -> list[Tree]:
    labels = state["terms"].each()
    terms = state["problem"]["terms"].each(len(labels))
    levels, centred = (state["readout"][name].each(len(labels)) for name in ("levels", "centred"))
    smoothed = migrate_smoothers(state["problem"], state["fit"], count)
    choices = state["choices"].each(sum(len(one["smoothers"]) for one in smoothed))
    found = []
    for number, (label, term, own) in enumerate(zip(labels, terms, smoothed, strict=True)):
        axis = _same(label["axis"], "kind", "origin", "unit")
        axis |= {"zone": label["axis"]["tz"].value, "period": None, "cycle": None}
        extent, plan = float(np.ptp(term["index"].value)), state["fit"]["plans"].value[number]
        adapted = [bool(blend.get("adaptation")) for blend in plan.get("columns", [{}])]
        found.append(
            {
                "label": label["label"].value,
                "indexes": [{"variable": label["variable"].value, **axis}],
                "columns": _columns(term["block"]),
                "isotropic": False,
                "by_level": False,
                "choices": [_choice(choices.pop(0), extent, one) for one in adapted],
                "levels": levels[number].value,
                "centred": centred[number].value,
                **own,
            }
        )
    return found


def _choice(choice: Part, extent: float, adapted: bool) -> Tree:
    """Describe a choice. Nothing gives the length of its table, but a search's widest is known."""
    polynomial, method = read_smoothing(choice["smoothing"]), choice["method"].text(METHODS)
    sizes, end = choice["table"].floats(None, 5)[:, 0], choice["end"].value
    if method == "fixed":
        choice["table"].require(not len(sizes))
    else:
        choice["table"].require(polynomial["size"] in sizes and (sizes[1:] >= sizes[:-1]).all())
    if method == "search":
        choice["table"].require(sizes[-1] >= (1.0 if polynomial["span"] else WIDEST * extent))
    if method == "average" and adapted:
        choice["table"].require(sizes[-1] == np.inf)
    scores = choice["table"].value
    return {
        "polynomial": polynomial,
        "scores": scores,
        "method": method,
        "end": end,
        "relative": False,
    }


def _constant_terms(state: Part, recipe: Tree, terms: list[Tree]) -> list[str]:
    """Find each constant's term. Its name is the term's, with a level after each factor."""
    labels = Recipe.from_state(recipe[OPAQUE], recipe["arrays"], {}).columns_used()
    level = r"(\[.*\])?"
    patterns = {one: f"{level}:".join(map(re.escape, one.split(":"))) + level for one in labels}

    def term_of(name: str, source: Part) -> str:
        if source.whole(-1, len(terms) - 1) >= 0:
            return str(terms[source.value]["label"])
        fitting = (label for label in labels if re.fullmatch(patterns[label], name, re.DOTALL))
        return max(fitting, key=len, default=name)

    names = state["problem"]["constants"]["names"].texts()
    return list(map(term_of, names, state["sources"].each(len(names))))
