"""What the nox sessions install, with a session that only notes its commands."""

import shutil
import sys
from importlib import metadata
from pathlib import Path

import pytest

import noxfile


class Session:
    def __init__(self, *posargs):
        self.posargs, self.installs, self.cleared = posargs, [], False

    def run(self, python, _, module, *arguments, **__):
        if module == "venv":
            self.cleared, folder = "--clear" in arguments, Path(arguments[-1])
            for part in ("bin", "lib/python3/site-packages"):
                (folder / part).mkdir(parents=True, exist_ok=True)
            (folder / "bin" / "python").touch()
        elif module == "pip":
            self.installs.append(" ".join(arguments[2:]).partition(" --constraint")[0])

    def log(self, text):
        pass

    def error(self, text):
        raise ValueError(text)


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    shutil.copy(noxfile.ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "constraints.txt").write_text("numpy==2.0\nnvidia-cublas==1\ntorch==2.9\ntorchvision==0.24\n")
    monkeypatch.setattr(noxfile, "ROOT", tmp_path)
    return tmp_path


def started(name, *posargs):
    getattr(noxfile, name)(session := Session(*posargs))
    return session


def test_each_session_adds_only_what_it_lacks():
    assert started("book").installs == ["--editable .[book]"]
    assert started("runs").installs == []
    assert started("runs", "--dask=address").installs == ["--editable .[cluster,train]"]
    tests = started("tests")
    assert (tests.installs, tests.cleared) == (["--editable .[dev]"], False)
    assert [started(name).installs for name in ("book", "lint", "gpu")] == [[]] * 3


def test_a_build_of_torch_is_remembered_until_another_is_named(monkeypatch):
    started("book")
    monkeypatch.setenv("FEDQUEUE_LOCKED", "1")
    monkeypatch.setenv("FEDQUEUE_TORCH", "cpu")
    session = started("book")
    assert session.cleared
    assert (
        session.installs[0] == "--index-url https://download.pytorch.org/whl/cpu torch==2.9 torchvision==0.24"
    )
    monkeypatch.delenv("FEDQUEUE_TORCH")
    assert started("book").installs == []
    assert not started("tests").cleared
    monkeypatch.setenv("FEDQUEUE_TORCH", "cuda")
    with pytest.raises(ValueError, match="FEDQUEUE_TORCH must be"):
        started("book")


@pytest.mark.parametrize("build", ["installed", sys.executable])
def test_an_installed_torch_is_borrowed_and_never_replaced(root, monkeypatch, build):
    monkeypatch.setenv("FEDQUEUE_LOCKED", "1")
    monkeypatch.setenv("FEDQUEUE_TORCH", build)
    assert started("book").installs == ["--editable .[book]"]
    assert (root / ".nox/shared/pins.txt").read_text() == f"torch=={metadata.version('torch')}\nnumpy==2.0"
    assert str(metadata.distribution("torch").locate_file("")) in next(root.rglob("borrowed.pth")).read_text()
    monkeypatch.delenv("FEDQUEUE_TORCH")
    assert started("book").installs == []
