import pytest

from stream_xmatch._io import problems
from stream_xmatch._io.tables import settle
from tests.inputs.reading import load
from tests.support.packets import rubin_schema_dir


@pytest.fixture(autouse=True)
def _nothing_said_yet(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    problems.warn_once.cache_clear()
    settle.tables_announced.cache_clear()


@pytest.fixture
def schemas(tmp_path):
    return rubin_schema_dir(tmp_path / "schemas")


@pytest.fixture
def table(tmp_path):
    """Reads text or bytes as a file."""

    def read(content, name="t.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load(tmp_path / name, **options)

    return read
