"""A real file system that fills up, mounted where only one test's processes see it."""

import shlex
import shutil
import subprocess
import sys

import pytest


def run_on_a_bad_disk(folder, *arguments):
    """Runs the command on a store of 2 MB, then on a read-only one, and then with room. Leaves it in `folder`/state."""
    (disk := folder / "disk").mkdir()
    private = ["unshare", "--map-root-user", "--mount"]
    mount = f"mount -t tmpfs -o size=2m tmpfs {shlex.quote(str(disk))}"
    if not shutil.which("unshare") or subprocess.run([*private, "sh", "-c", mount], capture_output=True).returncode:
        pytest.skip("this system does not let a process mount a private file system")
    command = shlex.join(map(str, [sys.executable, "-m", "stream_xmatch", *arguments, "--state", "disk/state"]))
    script = f"""
        {mount}
        {command} 2> full.txt; echo $? >> status.txt
        mount -o remount,ro disk
        {command} 2> read-only.txt; echo $? >> status.txt
        mount -o remount,rw,size=200m disk
        {command}; echo $? >> status.txt
        cp -r disk/state state
    """
    subprocess.run([*private, "sh", "-c", script], cwd=folder, check=True, timeout=600)
    assert (folder / "status.txt").read_text().split() == ["1", "1", "0"]
    for name, cause in (("full.txt", "space"), ("read-only.txt", "read-only")):
        said = (folder / name).read_text()
        assert cause in said.splitlines()[-1].lower()
        assert "Traceback" not in said
