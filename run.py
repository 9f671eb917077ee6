"""Set up an environment in .venv, then run one of these tasks. It needs only Python.

python run.py bank [PATH_OR_URL]   print the analysis and save its figures
python run.py test [ARGUMENTS]     run the tests, passing any arguments to pytest
python run.py lint                 check style and types
python run.py docs                 build the manual in build/site, and check its links
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("BREGMANCV_VENV", ROOT / ".venv"))
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def python(*arguments: str) -> None:
    """Run the environment's Python in the project's folder, and stop if it fails."""
    if status := subprocess.call([PYTHON, *arguments], cwd=ROOT):
        sys.exit(status)


def install(extras: str) -> None:
    """Install the package, unless that was done since its requirements last changed."""
    done = ENVIRONMENT / f"installed{extras}"
    if done.exists() and done.stat().st_mtime > (ROOT / "pyproject.toml").stat().st_mtime:
        return
    print(f"Installing into {ENVIRONMENT} ...", flush=True)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    python("-m", "pip", "install", "--quiet", "--no-compile", "-e", f".{extras}")
    done.touch()


def main(arguments: list[str]) -> None:
    """Carry out the command line."""
    match arguments:
        case ["bank", *sources] if len(sources) <= 1:
            for source in sources:
                os.environ["BREGMANCV_BANK"] = (
                    source if "://" in source else os.path.abspath(source)
                )
            install("")
            python("vignettes/bank.py")
        case ["test", *options]:
            install("[dev]")
            python("-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", *options)
        case ["lint"]:
            install("[dev]")
            python("-m", "ruff", "check")
            python("-m", "ruff", "format", "--check")
            python("-m", "mypy")
        case ["docs"]:
            install("[docs]")
            python("-m", "mkdocs", "build")
            print(f"Open {ROOT / 'build/site/index.html'}")
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main(sys.argv[1:])
