"""From a tree of format 2 to one of format 3. What is only passed on is checked by the decoder."""

import re

import numpy as np

from .document import Tree
from .parts import Part

# Format 2 held a prior's covariance whole, and eigenvalues under this share are its rounding error.
ROUNDING = 1e-15


def migrate(tree: Tree) -> Tree:
    """Change a freshly unpacked tree in place, and return it."""
    fit = Part(tree, "fit")
    fit["settings"].value["tol_given"] = False
    tree.update(random_correlations=None, effects_at_mode=True, serial=None)
    fit["data"].value.update(times=None, series=None)
    for term in fit["terms"].each():
        for smoother in term["smoothers"].each():
            if smoother["kind"].text() == "prior":
                _factor_prior(smoother)
    for term in fit["randoms"].each():
        slope = re.match(r"\(0 \+ (.*) \| ", term["label"].text())
        term.value.update(column=slope[1] if slope else "Intercept", correlated_with_last=False)
    if fit["tables"].value is not None:
        tables, sizes = (
            fit["tables"],
            [len(one["effects"].floats(None)) for one in fit["randoms"].each()],
        )
        tables.value.update(gaps=[[] for _ in fit["terms"].each()], aliases=None)
        tables.value.update(nulls=["zero", "constant"], left_out=np.nan)
        corrected = [tables["corrected"]["covariance"]] if tables["corrected"].value else []
        for covariance in (*tables["covariances"].each(), *corrected):
            covariance.value["changes"] = []
            if (random := covariance["random"]).value is not None:
                ridge = random["ridge"].floats(sum(sizes))
                random.value["precision"] = np.diag(ridge[np.cumsum(sizes) - 1])
                del random.value["ridge"]
    return tree


def _factor_prior(smoother: Part) -> None:
    """Put a factor in place of a prior's covariance, and its spread in the factor's terms."""
    covariance = smoother["covariance"].finite(None, None)
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > ROUNDING * variances.max(initial=0.0)
    roots, axes = np.sqrt(variances[kept]), axes[:, kept]
    spread = smoother["spread"].maybe(Part.finite, *covariance.shape)
    smoother.value.update(
        factor=axes * roots,
        spread=None if spread is None else (axes / roots).T @ spread @ (axes / roots),
        precision_bands=None,
    )
    del smoother.value["covariance"]
