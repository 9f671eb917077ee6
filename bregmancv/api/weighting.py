"""The kinds of weight: which go together, what each makes of a call, and their unit."""

import re
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..arrays import Floats
from ..errors import BregmanCVError
from ..families.discrete import is_whole
from ..formula.recipes.new_weights import weights_column
from ..formula.tables.sources import is_dask, open_table, vector_length
from ..formula.text.parser import own_functions, parse
from ..inference.sampling import Inference
from ..model.fit import Fit
from ..penalised.fit import PenalisedFit
from ..terms.margins import LAG
from .call import Call
from .frequencies import read_frequencies
from .prepared import Prepared
from .specification import Specification
from .survey import Survey, read_survey


def with_weighting(call: Call, asked: Specification, frequencies: Any, survey: Any) -> Call:
    """Turn a survey into weights and groups, or frequencies into repeated rows."""
    if frequencies is None and survey is None:
        return call
    _refuse_conflicts(call, asked, frequencies, survey)
    if survey is not None:
        sampled = read_survey(survey, call.data, call.na_action)
        return replace(call, weights=sampled.weights, groups=sampled.clusters, survey=sampled)
    repeats = read_frequencies(frequencies, table := open_table(call.data), call.na_action)
    # A formula may read a vector that is not in the data.
    names = set(re.findall(r"[\w.]+", " ".join(map(str, asked.formulas)))) - set(table.keys)
    vectors = [name for name in names if vector_length(call.context.get(name)) == len(table)]
    return replace(
        call,
        data=repeats.repeated_table(),
        weights=weights_column(call.weights, table) or repeats.beside(call.weights, "weights"),
        groups=repeats.beside(call.groups, "groups"),
        context={**call.context, **{n: repeats.beside(call.context[n], n) for n in vectors}},
        repeats=repeats,
    )


def _refuse_conflicts(call: Call, asked: Specification, frequencies: Any, survey: Any) -> None:
    if not isinstance(survey, Survey | None):
        raise BregmanCVError(
            "survey= must be a Survey, such as Survey(weights='w', clusters='psu', "
            f"strata='stratum'), not {type(survey).__name__}."
        )
    parsed = isinstance(asked.first, str) and parse(asked.first, own_functions(call.context))
    serial, cluster = (parsed.serial, parsed.cluster) if parsed else (None, None)
    conflicts: list[tuple[Any, str, str]] = [
        (is_dask(call.data) or None, "a Dask frame", "Fit data.compute(), with the columns used."),
        (serial, "ar1()", "Leave it out, and make each series a cluster, or a group."),
    ]
    texts = (text for text in asked.formulas if isinstance(text, str) and survey is None)
    smooths = (term for text in texts for term in parse(text, own_functions(call.context)).smooths)
    lags = next((term for term in smooths if LAG in term.roles), None)
    conflicts.append(
        (lags, "lags()", "A repeated row has no place in time. Pass them as weights=.")
    )
    if survey is not None:
        conflicts += [
            (call.weights, "weights=", "Pass sampling weights as Survey(weights=...) alone."),
            (frequencies, "frequencies=", "Repeat the rows of the data, and leave that out."),
            (call.groups, "groups=", "Pass them as Survey(clusters=...)."),
            (cluster, "cluster()", "Pass its column as Survey(clusters=...)."),
            (asked.cov_type, "cov_type=", "The design sets the errors, so leave that out."),
        ]
    for given, what, cure in conflicts:
        if given is not None:
            argument = "frequencies" if survey is None else "survey"
            raise BregmanCVError(f"{argument}= does not go with {what}. {cure}")


def kish_unit(weights: Floats, stands_for: Floats | float = 1.0) -> float:
    """Return the weight of one row's worth of information: the total over Kish's effective size."""
    return float(np.sum(stands_for * weights**2) / np.sum(stands_for * weights))


def _needs_unit(prepared: Prepared) -> bool:
    """Tell whether robust errors meet priors that no estimated dispersion scales.

    The variance of a random effect rests on the likelihood, and so on the weights as they are.
    """
    problem, requests = prepared.assembly.problem, prepared.assembly.requests
    is_density = not (problem.family.is_glm or problem.family.has_baseline)
    has_priors = (is_density or any(request.priors for request in requests)) and not problem.randoms
    return has_priors and prepared.cov_type != "model" and problem.known_scale


def with_meaning_of_weights(
    prepared: Prepared, weights: Floats, stands_for: Floats | float = 1.0
) -> Prepared:
    """Tell the problem whether its `weights` count copies, or else in what unit they come.

    On a Dask frame, each of those rows `stands_for` some number of all.
    """
    problem = prepared.assembly.problem
    if problem.family.is_quantile:
        return prepared
    if _needs_unit(prepared):
        informing = problem.response > 0 if problem.family.has_baseline else slice(None)
        problem = problem.derived(weight_unit=kish_unit(weights[informing], stands_for))
    elif not problem.family.is_glm and prepared.cov_type == "model" and problem.groups is None:
        problem = problem.derived(weights_count=is_whole(weights) and bool(weights.max() > 1))
    return replace(prepared, assembly=replace(prepared.assembly, problem=problem))


def with_measured_unit(fit: Fit, prepared: Prepared) -> Fit:
    """Take for the unit of trials or exposures the dispersion, as the search did."""
    problem = fit.problem
    if not (_needs_unit(prepared) and problem.family.is_glm) or is_whole(problem.response):
        return fit
    dispersion = Inference(fit, prepared.assembly.readout, prepared.cov_type).dispersion
    problem = problem.derived(weight_unit=max(dispersion, 1e-300))
    return replace(fit, problem=problem).knowing(design=cast(PenalisedFit, fit).design.of(problem))
