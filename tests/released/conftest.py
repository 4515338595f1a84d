import json
import shutil
from pathlib import Path

import pytest

RELEASES = sorted(file.parent for file in Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def promised(release):
    return json.loads((release / "interface.json").read_bytes())


@pytest.fixture
def held(release, tmp_path, monkeypatch):
    """The values in a release's files, with a copy of those files as the working folder."""
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "stored"))
    return json.loads((release / "values.json").read_bytes())
