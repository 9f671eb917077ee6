"""From a tree of format 3 to one of format 4. What is only passed on is checked by the decoder."""

from .document import Tree
from .parts import Part


def migrate(tree: Tree) -> Tree:
    """Change a freshly unpacked tree in place, and return it."""
    fit = Part(tree, "fit")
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
