"""The result of a fit to partitions: tables in place of rows, and a sample for averages."""

import copyreg
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, wraps
from typing import Any, cast

import numpy as np

from ..errors import BregmanCVError
from ..families import Loss
from ..families.losses import loss_name
from ..inference.hypotheses import Verdict
from ..penalised.hypotheses import check_curves
from ..results import SmoothGLMResult
from ..results.distributions import summary as joint_summary
from ..results.distributions.result import DistributionResult
from ..results.distributions.state import JointState
from ..results.quality import likelihood
from ..results.quality.error import PredictionError, estimate_error
from ..results.saving.rowless import tables_of, with_tables, without_rows
from ..results.saving.withheld import Withheld
from ..results.state import FitState
from ..results.storage import _DistributionWithoutRows, _ResultWithoutRows, reduce_result
from ..results.summary import sections
from ..results.summary.curves import curves_table
from ..results.summary.rendering import Remarks, Section, Summary
from ..results.summary.smoothness import smoothing_facts
from ..results.summary.variances import variance_sections
from ..results.terms import tables
from ..selection.criteria import Scoring
from .fit import SummedFit, SummedInference
from .sums import null_step


@dataclass(frozen=True, eq=False)
class SampledState(FitState):
    """A fit to all rows, beside a weighted sample of them."""

    fit: SummedFit

    @cached_property
    def inference(self) -> SummedInference:
        """The fit's sampling errors."""
        return SummedInference(self.fit, self.readout, self.cov_type, (False,) * len(self.terms))

    @property
    def count(self) -> int:
        """The number of rows used."""
        return self.fit.likelihood.count

    @property
    def null_deviance(self) -> float:
        """That of a level and the offset alone, after the level's last Newton step."""
        likelihood = self.fit.likelihood
        deviance = null_step(likelihood.anchor.sums.null, len(likelihood.source.null_levels))[1]
        # With several predictors it is minus twice a log density, which has any sign.
        return deviance if isinstance(self, JointState) else max(deviance, 0.0)

    @property
    def error(self) -> PredictionError:
        """The loss of each row's prediction from the others, by one Newton step."""
        totals, count = self.fit.totals, self.count
        mean = totals.left_out / count
        variance = max(totals.left_out_squares / count - mean**2, 0.0) / (count - 1)
        parts = totals.left_out, totals.deviance, totals.left_out - totals.deviance, mean
        loss, rows = loss_name(self.scoring.loss), cast(Any, Withheld(count))
        return PredictionError("alo", loss, *parts, float(np.sqrt(variance)), rows)


@dataclass(frozen=True, eq=False)
class SampledJointState(SampledState, JointState):  # type: ignore[misc]
    """The same, with several linear predictors."""


@likelihood.akaike.register
def _akaike(state: SampledState) -> float:
    return 2 * (state.fit.edf + state.problem.family.estimated - state.fit.totals.log_likelihood)


@tables.run_tests.register
def _run_tests(state: SampledState, nulls: Sequence[str]) -> list[Verdict]:
    return check_curves(state.inference, nulls)


@estimate_error.register
def _estimate_error(state: SampledState, scoring: Scoring) -> PredictionError:
    return state.error


@sections.summarise.register
def _summarise(state: SampledState) -> Summary:
    joint, source = state if isinstance(state, JointState) else None, state.fit.likelihood.source
    model = joint_summary._model(joint) if joint else sections._model(state)
    centring = () if joint or not state.terms else (sections._centring(state),)
    rows = sections.rows_used(state, state.count)
    rows += f"; {source.passes.count} passes over {len(source.passes.partitions):,} partitions"
    facts = tuple((name, rows if name == "Rows" else text) for name, text in model.rows)
    parts: list[Section] = [replace(model, rows=facts)]
    for wanted, section in (
        (state.terms, smoothing_facts),
        (state.readout.names, sections._constants),
        (state.terms, lambda own: curves_table(own, own.problem.count, *centring)),
    ):
        parts += [section(state)] if wanted else []
    parts += variance_sections(state)
    deviances = state.fit.totals.deviance, state.null_deviance
    last: list[Section] = [
        joint_summary.measures(joint, *deviances)
        if joint
        else sections.fit_measures(state, state.count, *deviances, state.error, None, [])
    ]
    last += [Remarks("Notes", state.notes)] if state.notes else []
    curves = [n for n, label in enumerate(state.terms) if not label.is_surface]
    whole = Summary((*parts, *(sections._values(state, n) for n in curves), *last))
    short = len(curves) < 2 or str(whole).count("\n") < sections.MOST_LINES
    return whole if short else Summary((*parts, *last))


@dataclass(frozen=True, eq=False, repr=False)
class PartitionedResult(_ResultWithoutRows):
    """A model that was fitted to a Dask frame. Its averages over rows come from a sample."""

    _sampled: SampledState

    def prediction_error(
        self, method: str | None = None, loss: str | Loss | None = None
    ) -> PredictionError:
        """Return the deviance of all rows' left-out predictions. It has no `pointwise`."""
        if method not in (None, "alo") or loss not in (None, "deviance"):
            raise BregmanCVError(
                "A fit to a Dask frame has the left-out error of method='alo' under "
                "loss='deviance' alone. For another loss, score predict() on held-out rows."
            )
        return self._sampled.error


@dataclass(frozen=True, eq=False, repr=False)
class PartitionedDistribution(PartitionedResult, _DistributionWithoutRows):
    """The same, with several linear predictors."""


def _from_sample(kind: type[SmoothGLMResult], name: str) -> Any:
    @wraps(getattr(kind, name))
    def verb(self: PartitionedResult, *arguments: Any, **keywords: Any) -> Any:
        return getattr(kind(self._sampled), name)(*arguments, **keywords)

    return verb


for _own, _kind in (
    (PartitionedResult, SmoothGLMResult),
    (PartitionedDistribution, DistributionResult),
):
    for _name in ("effect", "contrast", "slopes", "plot_effect", "plot_contrast", "plot_slopes"):
        setattr(_own, _name, _from_sample(_kind, _name))
    copyreg.pickle(_own, lambda result: reduce_result(result._state))


def result_of(sampled: SampledState) -> PartitionedResult:
    """Tabulate all that the sums can answer."""
    bare = without_rows(sampled, sampled.count)
    own = tables_of(bare)
    assert own is not None
    own = replace(own, deviance=sampled.fit.totals.deviance, null_deviance=sampled.null_deviance)
    joint = isinstance(sampled, JointState)
    kind, result = (JointState, PartitionedDistribution) if joint else (FitState, PartitionedResult)
    plain = kind(**{field.name: getattr(bare, field.name) for field in fields(FitState)})
    return result(with_tables(plain, bare.problem, bare.fit.estimates, own), sampled)
