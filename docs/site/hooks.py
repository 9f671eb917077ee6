"""Lay the site out as the repository is, so that the same relative links work in both."""

import re
from pathlib import Path
from typing import Any

from examples import with_output
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

import bregmancv

ROOT = Path(__file__).resolve().parents[2]
SOURCES = (
    "README.md",
    "LICENSE",
    "data/README.md",
    "docs/*.md",
    "docs/site/*.css",
    "vignettes/*.md",
    "vignettes/figures/*",
)
# The pages that are made from docstrings: each one's title, and the objects on it.
REFERENCE = {
    "fitting": (
        "Fitting",
        "gam smooth_glm Quantile Survey Control Loss Family BregmanCVError BregmanCVWarning",
    ),
    "results": (
        "The result",
        "SmoothGLMResult results.PredictionError results.summary.rendering.Summary",
    ),
    "several": (
        "Comparing, tabling and loading",
        "anova compare table results.summary.models.ModelTable load",
    ),
    "sklearn": ("scikit-learn estimators", "sklearn"),
    "datasets": ("Data sets", "datasets"),
    "theory": ("Theory", "theory"),
}

# The pages that show what their examples print and draw.
WITH_OUTPUT = ("docs/start.md", "docs/recipes.md", "docs/validation.md")
WITH_INHERITED = ("SmoothGLMResult",)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Keep the theme's files, and add the repository's pages and the reference."""
    listed = {name for _, names in REFERENCE.values() for name in names.split()}
    if missing := set(bregmancv.__all__) - listed:
        raise PluginError(f"Add {', '.join(sorted(missing))} to REFERENCE in docs/site/hooks.py.")
    kept = [file for file in files if file.src_dir != config.docs_dir]
    paths = (path.relative_to(ROOT) for pattern in SOURCES for path in sorted(ROOT.glob(pattern)))
    kept += [File(str(path), str(ROOT), config.site_dir, False) for path in paths]
    for file in [file for file in kept if file.src_uri in WITH_OUTPUT]:
        file.content_string, figures = with_output(file.content_string, file.name)
        kept += [File.generated(config, f"docs/{path}", content=figures[path]) for path in figures]
    for page, (title, names) in REFERENCE.items():
        text = "\n\n".join([f"# {title}", *map(_directive, names.split())])
        kept.append(File.generated(config, f"reference/{page}.md", content=text))
    return Files(kept)


def _directive(name: str) -> str:
    inherited = str(name in WITH_INHERITED).lower()
    return f"::: bregmancv.{name}\n    options:\n      inherited_members: {inherited}"


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In a table's code, GitHub needs a bar escaped, and Python-Markdown would show the escape."""

    def unescaped(row: re.Match[str]) -> str:
        return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])

    return re.sub(r"^\|.*", unescaped, markdown, flags=re.MULTILINE)
