import pytest

from stream_xmatch._io import problems
from stream_xmatch._io.tables import settle
from tests.catalogs.support import Shell


@pytest.fixture(autouse=True)
def shell(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    problems.warn_once.cache_clear()
    settle.tables_announced.cache_clear()
    return Shell(caplog)
