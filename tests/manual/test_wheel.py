"""The quick half of the check on installing. install_check.py is the slow half."""

import os
import platform
import re
import subprocess
import sys
import sysconfig
import tarfile
import zipfile

import pytest

from tests.support.process import ROOT


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """Built from the source archive, as a release is."""
    folder = tmp_path_factory.mktemp("wheel")
    variables = {name: value for name, value in os.environ.items() if name != "STREAM_XMATCH_BUILD"}
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(command, env=variables, check=True, capture_output=True)
    with tarfile.open(next(folder.glob("*.tar.gz"))) as archive:
        assert [name for name in archive.getnames() if name.endswith((".c", ".so"))] == []
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as archive:
        archive.extractall(folder / "site")
    return folder / "site"


def files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {str(path.relative_to(folder)) for path in paths}


def test_the_wheel_holds_the_package_its_data_and_its_licence_and_nothing_else(unpacked):
    held = files(unpacked / "stream_xmatch")
    sources, library = files(ROOT / "stream_xmatch"), sysconfig.get_config_var("EXT_SUFFIX")
    compiled = {name.replace(".pyx", library) for name in {*sources, "_base/_cython.pyx"} if name.endswith(".pyx")}
    copied = {name for name in sources if not name.endswith((".pyx", ".pxd", ".so"))}
    assert held == compiled | copied | {f"schemas/{name}" for name in files(ROOT / "schemas")}
    assert held >= {"py.typed", "schemas/association_event.avsc", "_tools/dashboard/static/index.html"}
    [metadata] = set(unpacked.iterdir()) - {unpacked / "stream_xmatch"}
    assert "licenses/LICENSE" in files(metadata)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it is about x86-64")
def test_the_core_uses_nothing_newer_than_sse2(unpacked):
    listing = subprocess.check_output(["objdump", "-d", "--no-show-raw-insn", *unpacked.rglob("*.so")], text=True)
    used = set(re.findall(r"(?m)^ +[0-9a-f]+:\t(\w+)", listing))
    assert {"mulsd", "sqrtsd"} <= used
    sse3_and_4 = r"hadd|hsub|addsub|movddup|lddqu|pshufb|palignr|round|p?blend|pinsr[bdq]|pextr[bdq]|ptest|pmov[sz]x"
    avx_and_bits = r"v|k|popcnt|lzcnt|andn$|bextr|bls|bzhi|mulx|pdep|pext$|rorx|s[ah][rl]x|movbe"
    assert {name for name in used if re.match(f"{sse3_and_4}|{avx_and_bits}", name)} == set()


def test_the_package_finds_its_data_away_from_the_checkout(unpacked, tmp_path):
    script = """
import stream_xmatch
from stream_xmatch._tools.dashboard.routes import Routes
from stream_xmatch._events.decode import event_schema
print(stream_xmatch.__file__, event_schema()["name"], Routes(None).answer("/", {}).status)
"""
    variables = {**os.environ, "PYTHONPATH": str(unpacked), "PYTHONDONTWRITEBYTECODE": "1"}
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert result.stdout.startswith(str(unpacked)), result.stderr
    assert result.stdout.endswith("AssociationEvent 200\n")
