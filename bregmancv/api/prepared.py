"""A model that is ready to be fitted, and how a GLM gets there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..assembly.problem import Assembly, assemble
from ..checks.subject import FormulaPart
from ..control import Control, settings_of
from ..errors import BregmanCVError, one_of
from ..families.base import ResponseFamily
from ..families.catalogue import as_bernoulli, resolve_loss
from ..families.checks import check_loss, check_response, is_binary
from ..families.family import ModelFamily
from ..families.losses import Loss
from ..formula.design import Design
from ..formula.recipes.joint import JointRecipe
from ..inference.errors import COV_TYPES
from ..kernels.kernels import Kernel
from ..selection.choice import Request
from .call import Call


@dataclass(frozen=True, eq=False)
class Prepared:
    """Formulas that have been evaluated on the data, checked and assembled."""

    design: Design
    assembly: Assembly
    formulas: tuple[FormulaPart, ...]
    loss: Loss
    cov_type: str
    bias_reduced: bool = False

    @classmethod
    def of_one(cls, design: Design, assembly: Assembly, loss: Loss, cov_type: str) -> "Prepared":
        """Take a model that has one formula."""
        return cls(design, assembly, (FormulaPart(design, assembly),), loss, cov_type)


def prepare_glm(
    call: Call,
    design: Design,
    family: ModelFamily,
    loss: Loss,
    options: list[tuple[Request, Kernel]],
    cov_type: str | None,
) -> Prepared:
    """Assemble a model that has one linear predictor."""
    assembly = assemble(design, family, options, settings_of(call.control))
    return Prepared.of_one(design, assembly, loss, check_cov_type(cov_type, design))


def check_family(
    design: Design, family: ModelFamily, loss: object, control: Control
) -> tuple[ModelFamily, Loss]:
    """Refuse a response that the family cannot have, and resolve the loss."""
    if design.trials is not None and family.means[1] != 1:
        raise BregmanCVError(
            f"{design.response_name} gives successes and failures, which the {family.name} family "
            "does not model. Use family='binomial'."
        )
    if control.solver == "lower_bound" and family.form != "logistic":
        raise BregmanCVError(
            "solver='lower_bound' needs the binomial family with the logit link, whose curvature "
            "is bounded. Use solver='newton'."
        )
    check_response(design.response_name, design.response, family)
    if family.is_bregman and family.means[1] == 1 and is_binary(design.response):
        family = as_bernoulli(family)
    return family, check_loss(
        resolve_loss(loss, family), design.response_name, design.response, family
    )


def check_cov_type(cov_type: object, design: Design) -> str:
    if cov_type is None:
        return "model" if design.groups is None else "cluster"
    if cov_type == "cluster" and design.groups is None:
        raise BregmanCVError("cov_type='cluster' needs groups. Pass groups=, a column of labels.")
    return one_of("cov_type", cov_type, COV_TYPES)


def joint_design(
    formula: str,
    family: ResponseFamily,
    designs: Sequence[Design],
    uses: Sequence[int | None],
    parts: Sequence[Assembly],
    remarks: Sequence[str],
) -> Design:
    """Describe a model whose predictors each use one of some designs, or none."""
    prefixes = list(map(family.prefix, range(len(uses))))
    named = [(p, designs[use]) for p, use in zip(prefixes, uses, strict=True) if use is not None]
    notes = [note for design in designs for note in design.notes] + [*remarks]
    notes += [note for part in parts for note in part.notes]
    return replace(
        designs[0],
        formula=formula,
        smooths=tuple(
            replace(s, label=prefix + s.label) for prefix, design in named for s in design.smooths
        ),
        notes=tuple(dict.fromkeys(notes)),
        recipe=JointRecipe.joining([design.recipe for design in designs], prefixes, uses),
    )
