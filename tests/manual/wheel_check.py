"""What a source archive and a wheel must hold. install_check.py builds them."""

import platform
import re
import subprocess
import tarfile
import zipfile

from tests.support.process import ROOT


def check_distributions(source_archive, wheel, folder):
    with tarfile.open(source_archive) as archive:
        assert [name for name in archive.getnames() if name.endswith((".c", ".so"))] == []
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder)
    check_files(folder)
    if platform.machine() == "x86_64":
        check_nothing_is_newer_than_sse2(folder)


def files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {str(path.relative_to(folder)) for path in paths}


def check_files(unpacked):
    held = {re.sub(r"\.cpython-.*\.so$", ".so", name) for name in files(unpacked / "stream_xmatch")}
    sources = files(ROOT / "stream_xmatch")
    compiled = {name.replace(".pyx", ".so") for name in {*sources, "_base/_cython.pyx"} if name.endswith(".pyx")}
    copied = {name for name in sources if not name.endswith((".pyx", ".pxd", ".so"))}
    assert held == compiled | copied | {f"schemas/{name}" for name in files(ROOT / "schemas")}
    assert held >= {"py.typed", "schemas/association_event.avsc", "_tools/dashboard/static/index.html"}
    [metadata] = set(unpacked.iterdir()) - {unpacked / "stream_xmatch"}
    assert "licenses/LICENSE" in files(metadata)


def check_nothing_is_newer_than_sse2(unpacked):
    listing = subprocess.check_output(["objdump", "-d", "--no-show-raw-insn", *unpacked.rglob("*.so")], text=True)
    used = set(re.findall(r"(?m)^ +[0-9a-f]+:\t(\w+)", listing))
    assert {"mulsd", "sqrtsd"} <= used
    sse3_and_4 = r"hadd|hsub|addsub|movddup|lddqu|pshufb|palignr|round|p?blend|pinsr[bdq]|pextr[bdq]|ptest|pmov[sz]x"
    avx_and_bits = r"v|k|popcnt|lzcnt|andn$|bextr|bls|bzhi|mulx|pdep|pext$|rorx|s[ah][rl]x|movbe"
    assert {name for name in used if re.match(f"{sse3_and_4}|{avx_and_bits}", name)} == set()
