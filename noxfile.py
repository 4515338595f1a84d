"""Every task of the project. Each session does its own set-up; `nox -l` lists them.

torch is a download of several gigabytes, so the sessions share one environment, in .nox/shared.
"""

import hashlib
import os
import sys
import tempfile
from pathlib import Path

import nox

nox.options.sessions = ["tests", "lint"]
nox.options.default_venv_backend = "none"
ROOT = Path(__file__).parent


def environment(session: nox.Session, name: str, *requirements: str, watch: Path | None = None) -> str:
    """The Python of an environment under .nox, installed again only when its requirements change.

    With FEDQUEUE_LOCKED=1, it has the exact versions of constraints.txt.
    """
    folder, files = ROOT / ".nox" / name, [ROOT / "pyproject.toml", *filter(None, [watch])]
    if name == "shared" and os.environ.get("FEDQUEUE_LOCKED") == "1":
        requirements += ("--constraint", "constraints.txt")
        files.append(ROOT / "constraints.txt")
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    wanted = repr((sys.version, str(ROOT), requirements, [file.read_bytes() for file in files]))
    stamp, digest = folder / "installed", hashlib.sha256(wanted.encode()).hexdigest()
    if not (python.exists() and stamp.exists() and stamp.read_text() == digest):
        session.log("Installing. The first time, this takes a few minutes.")
        session.run(sys.executable, "-m", "venv", str(folder))
        # Compiling all of torch takes minutes. Python compiles the little that is used, on first use.
        session.run(str(python), "-m", "pip", "install", "--no-compile", *requirements, silent=True)
        stamp.write_text(digest)
    return str(python)


def run(session: nox.Session, module: str, *arguments: str, **variables: str) -> None:
    """Run a module in the shared environment."""
    python = environment(session, "shared", "--editable", ".[dev]")
    session.run(python, "-m", module, *arguments, env={"PYTHONDONTWRITEBYTECODE": None, **variables})


@nox.session
def book(session: nox.Session) -> None:
    """Execute the notebooks and render the book: nox -s book -- --profile smoke"""
    run(session, "scripts.book", *session.posargs)


@nox.session
def notebook(session: nox.Session) -> None:
    """Execute one notebook with new parameters: nox -s notebook -- figure_03 clients=20"""
    run(session, "scripts.notebook", *session.posargs)


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests. Arguments go to pytest."""
    run(session, "pytest", *(session.posargs or ["--quiet", "--numprocesses=2"]))


@nox.session
def lint(session: nox.Session) -> None:
    """Check style and types, the workflows and CITATION.cff."""
    run(session, "ruff", "check", ".")
    run(session, "ruff", "format", "--check", ".")
    run(session, "mypy")
    workflows = map(str, sorted(Path(".github/workflows").glob("*.yml")))
    run(session, "check_jsonschema", "--builtin-schema", "vendor.github-workflows", *workflows)
    citation = ("--builtin-schema", "vendor.citation-file-format", "--default-filetype", "yaml")
    run(session, "check_jsonschema", *citation, "CITATION.cff")


@nox.session
def pages(session: nox.Session) -> None:
    """Test a built book in headless Chromium: nox -s pages -- smoke"""
    profile = session.posargs[0] if session.posargs else "laptop"
    options = ("--quiet", "--numprocesses=2", "-m", "rendered", "tests/book")
    run(session, "pytest", *options, BOOK_HTML=f"_build/{profile}/html")


@nox.session
def wheel(session: nox.Session) -> None:
    """Install from a wheel and from git, outside the checkout, and use each as a newcomer would."""
    run(session, "scripts.check_install", *session.posargs)


@nox.session
def runs(session: nox.Session) -> None:
    """List or compute the training runs without rendering: nox -s runs -- --profile paper --dry-run"""
    run(session, "scripts.runs", *session.posargs)


@nox.session
def record(session: nox.Session) -> None:
    """Make the recorded curves of the paper's own networks again."""
    run(session, "scripts.record", *session.posargs)


@nox.session
def bench(session: nox.Session) -> None:
    """Measure speed beside peers, on an idle machine: nox -s bench -- queueing"""
    with tempfile.TemporaryDirectory() as line:
        # LINE's own requirements would downgrade pandas, and its mean value analysis needs none of them.
        python = environment(session, "shared", "--editable", ".[dev]")
        install = (python, "-m", "pip", "install", "--no-deps", "--target", line, "line-solver")
        session.run(*install, silent=True, success_codes=[0, 1])
        run(session, "benchmarks", *session.posargs, PYTHONPATH=line)


@nox.session
def appfl(session: nox.Session) -> None:
    """Record real APPFL runs on this machine, in an environment of their own."""
    listed = ROOT / "scripts" / "appfl" / "requirements.txt"
    python = environment(session, "appfl", "--requirement", str(listed), "--editable", ".", watch=listed)
    session.run(python, "-m", "scripts.appfl", *session.posargs)


@nox.session
def links(session: nox.Session) -> None:
    """Record real TCP runs through a shaped link. It needs Linux, iproute2 and root."""
    run(session, "scripts.links", *session.posargs)


@nox.session
def trials(session: nox.Session) -> None:
    """Predict the recorded large runs from the small ones, for the chapters that judge the predictions."""
    run(session, "scripts.trials", *session.posargs)


@nox.session
def flower(session: nox.Session) -> None:
    """Train asynchronously on a real Flower federation on this machine, beside a prediction."""
    if "--record" in session.posargs:
        python = environment(session, "shared", "--editable", ".[dev]")
    else:
        listed = ROOT / "scripts" / "flower" / "requirements.txt"
        requirements = ("--requirement", str(listed), "--editable", ".[flower]")
        python = environment(session, "flower", *requirements, watch=listed)
    # After Ctrl-C, nox would give the script half a second to stop Flower's processes.
    variables = {"PYTHONDONTWRITEBYTECODE": None}
    session.run(python, "-m", "scripts.flower", *session.posargs, env=variables, interrupt_timeout=60)


@nox.session
def lock(session: nox.Session) -> None:
    """Write the shared environment's versions to constraints.txt."""
    python = environment(session, "shared", "--editable", ".[dev]")
    frozen = session.run(python, "-m", "pip", "freeze", "--exclude-editable", silent=True, stderr=None)
    header = (
        f"# Known to work with Python {sys.version.split()[0]} on {sys.platform}. Made by `nox -s lock`.\n"
    )
    (ROOT / "constraints.txt").write_text(header + str(frozen))
