"""Filling in the prose pages, so that nothing in them is pasted by hand.

``<!-- generated: NAME -->`` becomes a computed section, and ``<!-- run: fedqueue ... -->`` becomes that
command with its output.
"""

import functools
import importlib
import json
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fedqueue import __version__
from fedqueue._files import data_folder
from fedqueue._machine import hardware, versions
from fedqueue._moved import MOVED

from . import cache
from .chapters import Page, markdown_table

_MARKER = re.compile(r"^<!-- (generated|run): (.+?) -->$", re.MULTILINE)
#: The two forms that most checks of the group "advice" have, each with the columns of its table.
_FORMS = {
    r"(.+) reaches ([\d.]+): (.+) points on the grid's choice, (.+), for (.+) gradients": (
        "advice|accuracy|lead in points|grid's choice|gradients, against the grid"
    ),
    r"(\d+) tasks reach (.+) at step size (.+): (.+) points on the square root of speed\. "
    r"The unguarded plan reaches (.+)": "tasks|accuracy|step size|lead in points|accuracy unguarded",
}
_PACKAGES = "numpy scipy numba pandas matplotlib networkx torch torchvision papermill jupyter-book"


def fill_markers(page: Path, sections: Mapping[str, Callable[..., str]]) -> str:
    """The text of ``page``, with its markers replaced."""
    outputs = iter(command_outputs(page))

    def replacement(marker: re.Match[str]) -> str:
        if marker[1] == "run":
            return next(outputs)
        name, *arguments = marker[2].split()
        return sections[name](*arguments)

    return _MARKER.sub(replacement, page.read_text(encoding="utf-8"))


def command_outputs(page: Path) -> list[str]:
    """The page's commands with their output. They run in order, in one scratch folder with a copy of data/."""
    commands, name, key = _commands(page)
    outputs = cache.load(name, key) if commands else []
    if outputs is None:
        with tempfile.TemporaryDirectory() as scratch:
            shutil.copytree(data_folder(), Path(scratch, "data"))
            outputs = [_run_command(command, scratch) for command in commands]
        cache.store(name, key, outputs)
    return outputs


def has_stale_commands(page: Path) -> bool:
    commands, name, key = _commands(page)
    return bool(commands) and cache.load(name, key) is None


def _commands(page: Path) -> tuple[list[str], str, str]:
    """A page's commands, and the name and key under which their output is cached."""
    commands = [text for kind, text in _MARKER.findall(page.read_text(encoding="utf-8")) if kind == "run"]
    key = cache.digest(commands, _data_hash(), cache.path_hash(Path(__file__)))
    return commands, f"commands/{page.parent.name}-{page.stem}", key


@functools.cache
def _data_hash() -> str:
    return cache.folder_hash(data_folder())


def _run_command(command: str, folder: str) -> str:
    arguments = [sys.executable, "-X", "utf8", "-m", *shlex.split(command)]
    done = subprocess.run(arguments, cwd=folder, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise ValueError(f"the book's example `{command}` failed: {done.stderr}")
    return f"```{{code-block}} text\n:class: fq-console\n\n$ {command}\n{done.stdout.rstrip()}\n```"


def status(pages: Sequence[Page], profile: str) -> str:
    times = [(f"{{doc}}`/notebooks/{page.name}`", f"{page.seconds:.0f}") for page in pages]
    return "\n\n".join(
        [
            f"This is fedqueue {__version__}, built with the **{profile}** profile on {hardware()}.",
            "## Run times",
            f"The notebooks took {sum(page.seconds for page in pages):.0f} s in all, each when it was last "
            "executed. Several run at once, and a chapter is quicker when its training runs are already cached.",
            markdown_table([("chapter", "seconds"), *times], "lr"),
            "## Versions",
            markdown_table([("package", "version"), *versions(*_PACKAGES.split()).items()], "ll"),
        ]
    )


def api(module: str) -> str:
    """The public names of ``module``, from their docstrings. The list is cached, since imports take seconds."""
    name, key = f"api/{module}", cache.path_hash(Path(__file__))
    if (text := cache.load(name, key)) is None:
        cache.store(name, key, text := _api(module))
    return text


def _api(module: str) -> str:
    package = importlib.import_module(module)
    lines = [f".. currentmodule:: {module}"]
    for name in getattr(package, "__all__", None) or _defined_in(package):
        if f"{module}.{name}" in MOVED:
            continue
        value = getattr(package, name)
        if isinstance(value, type):
            # The fields of a named tuple have only Python's stock docstrings.
            fields = ", ".join(getattr(value, "_fields", ()))
            skipped = fields and f"\n   :exclude-members: {fields}"
            lines.append(f".. autoclass:: {name}\n   :members:{skipped}")
        elif callable(value):
            lines.append(f".. autofunction:: {name}")
        elif isinstance(value, tuple | int | float | str):
            lines.append(f".. py:data:: {name}\n   :value: {value!r}")
    return "```{eval-rst}\n" + "\n\n".join(lines) + "\n```"


def _defined_in(module: Any) -> list[str]:
    own = [
        name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__
    ]
    return [name for name in own if not name.startswith("_")]


def benchmarks() -> str:
    """The recorded benchmark figures, each beside its peer's."""
    parts = []
    for name, group in json.loads((data_folder() / "benchmarks.json").read_bytes())["groups"].items():
        tools = ", ".join(f"{package} {version}" for package, version in group["versions"].items())
        note = f"Recorded with `nox -s bench -- {name}` on {group['hardware']}; {tools}."
        parts += [
            f"## {name.capitalize()}",
            *benchmark_tables(group["measurements"]),
            f"<small>{note}</small>",
        ]
    return "\n\n".join(parts)


def benchmark_tables(stored: Sequence[Mapping[str, Any]]) -> list[str]:
    """One group's measurements. What several checks say alike is said once: in a numbered note, or a table's header."""
    from benchmarks.harness import Measurement

    rows, tables = [Measurement(**each) for each in stored], []
    for form, columns in _FORMS.items():
        if alike := {row: found.groups() for row in rows if (found := re.fullmatch(form, row.check))}:
            lines = [
                (f"{row.case}<br><small>{row.seconds:.3g} s</small>", *cells) for row, cells in alike.items()
            ]
            header = ("case", *columns.split("|"))
            tables.append(markdown_table([header, *lines], "l" * len(header)))
            rows = [row for row in rows if row not in alike]
    if not rows:
        return tables

    checks = [re.split(r"(?<=\.) (?=[A-Z\d])", row.check) for row in rows]
    uses = Counter(sentence for check in checks for sentence in check if sentence)
    notes = [sentence for sentence, number in uses.items() if number > 1]
    lines = [("case", "ours", "peer")]
    for row, check in zip(rows, checks, strict=True):
        marks = ",".join(str(notes.index(sentence) + 1) for sentence in check if sentence in notes)
        own = " ".join(sentence for sentence in check if sentence not in notes)
        case = (
            row.case + (f"&nbsp;<sup>{marks}</sup>" if marks else "") + (own and f"<br><small>{own}</small>")
        )
        ours = f"{row.seconds:.3g} s" + (f", {row.megabytes:,.0f} MB" if row.megabytes else "")
        peer = f"{row.peer}: {row.peer_seconds:.3g} s (**{row.ratio_text}**)" if row.peer_seconds else ""
        lines.append((case, ours, peer))
    listed = "<br>".join(f"<sup>{number}</sup> {note}" for number, note in enumerate(notes, 1))
    return [markdown_table(lines, "lll"), *([f"<small>{listed}</small>"] if notes else []), *tables]
