"""From a tree of format 3 to one of format 4. What is only passed on is checked by the decoder."""

from .document import Tree
from .parts import Part


def migrate(tree: Tree) -> Tree:
    """Change a freshly unpacked tree in place, and return it."""
    fit = Part(tree, "fit")
    density = fit.section("distribution")
    if density and density["family"].text() != "ordinal" and fit["randoms"].each():
        # Of the densities, only ordered levels had their random effects integrated out.
        tree["effects_at_mode"] = True
    if fit["tables"].value is None:
        return tree
    covariances, corrected = fit["tables"]["covariances"].each(), fit["tables"]["corrected"]
    if corrected.value is not None:
        # Only averages read these, and a file without rows has none.
        corrected.value["effects"] = [term["effects"].value for term in fit["randoms"].each()]
        covariances.append(corrected["covariance"])
    for covariance in covariances:
        if covariance["random"].value is not None:
            covariance["random"].value["changes"] = []
    return tree
