"""What a result holds, where each term belongs to one parameter."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

from ...arrays import Floats
from ...families.densities import Density
from ...formula.recipes.joint import JointRecipe
from ...inference.joint import JointInference
from ...model.joint import JointProblem, predict_each
from ...model.problem import Problem
from ..state import FitState


@dataclass(frozen=True, eq=False)
class JointState(FitState):
    """The names of a further parameter's terms begin with its own."""

    @property
    def problem(self) -> JointProblem:
        """What was fitted."""
        return cast(JointProblem, self.fit.problem)

    @property
    def density(self) -> Density:
        """The distribution of a row."""
        return self.problem.density

    @cached_property
    def inference(self) -> JointInference:
        """The fit's sampling errors."""
        return JointInference(self.fit, self.readout, self.cov_type, (False,) * len(self.terms))

    @cached_property
    def remembered(self) -> dict[str, Any]:
        """What `once` has computed. Each curve is shown at its own level."""
        return {f"shown levels {number}": None for number in range(len(self.terms))}

    def predictors(self, new: Problem | None = None) -> list[Floats]:
        """Return the linear predictors of some rows: by default, the fitted ones."""
        if new is None or new is self.problem:
            return self.once("predictors", lambda: predict_each(self.fit, self.problem))
        return predict_each(self.fit, new)

    def means(self) -> Floats:
        """Return the fitted means, or the levels' probabilities along a first axis."""
        return self.density.mean(self.predictors())

    def reported_places(self) -> list[int]:
        """Return the place of each reported constant among the fitted ones."""
        names = self.problem.constants.names
        return [names.index(n if n in names else f"{n}: Intercept") for n in self.readout.names]

    def offsets(self, rows: Problem) -> dict[str, Floats]:
        """Name the offset of each predictor that has one."""
        recipe, found = cast(JointRecipe, self.recipe), {}
        for number, (prefix, use) in enumerate(zip(recipe.prefixes, recipe.uses, strict=True)):
            if use is not None and "offset" in recipe.parts[use].columns_used():
                assert rows.offset is not None
                has_values = rows is not self.problem or recipe.has_rows
                found[f"{prefix}offset"] = rows.offset[:, number] if has_values else rows.offset
        return found

    def kept_offset(self, rows: Problem) -> Floats | None:
        """Return the offsets of some rows, with zeros for those that are excluded."""
        prefixes = cast(JointRecipe, self.recipe).prefixes
        kept = [f"{prefix}offset" not in self.excluded for prefix in prefixes]
        return None if rows.offset is None else rows.offset * kept

    def excludable(self) -> list[str]:
        """Leave out thresholds and the like, which are parameters and not terms."""
        fixed = {f"{p.name}: Intercept" for p in self.density.parameters if not p.takes_terms}
        return [name for name in self.term_names() if name not in fixed]

    def family_name(self) -> str:
        """Name the family in a few words."""
        return self.density.name

    def adds_to_mean(self, name: str) -> bool:
        """Tell whether a constant is in the units of the response's mean."""
        first, *others = self.density.parameters
        is_further = name.partition(": ")[0] in (one.name for one in others)
        return self.density.located_at_mean and first.link == "identity" and not is_further

    def link_name(self, number: int) -> str:
        """Name the scale of a term's linear predictor."""
        owner = self.problem.owner(self.problem.terms[number])
        return "logit" if self.density.levels else self.density.parameters[owner].link

    def is_lone_curve(self, number: int) -> bool:
        """Tell whether a term is one curve with no column to multiply, as `s(x)` is."""
        term = self.problem.terms[number]
        return term.width == 1 and term.block.basis.intercept

    def choice_labels(self) -> list[tuple[str, int]]:
        """Name what each choice smooths, and give the number of its term."""
        labels = []
        for label, number in super().choice_labels():
            own, prefix = self.terms[number].label, self._prefix(number)
            labels.append((label.replace(f"{own}: {prefix}", f"{own}: "), number))
        return labels

    def curve_names(self) -> list[tuple[int, str]]:
        """Give the number of each curve's term, and a name that tells it from the others."""
        names = super().curve_names()
        return [(n, name.replace(f" in {self._prefix(n)}", " in ")) for n, name in names]

    def _prefix(self, number: int) -> str:
        return self.density.prefix(self.problem.owner(self.problem.terms[number]))
