"""What is left when a runner is killed while it prepares its hosts."""

import os
import subprocess
import sys

from raftlab_testbed.backends.ssh import bootstrap
from tests.support import raftlab, wait_until

_KILLED_IN_SCRATCH = """
import os
from raftlab_testbed.backends.leftovers import scratch_folder
with scratch_folder() as folder:
    (folder / "wheel").touch()
    os.kill(os.getpid(), 9)
"""


def test_clean_removes_the_scratch_folder_of_a_killed_process(tmp_path):
    (temporary := tmp_path / "tmp").mkdir()
    environment = os.environ | {"TMPDIR": str(temporary), "XDG_CACHE_HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-c", _KILLED_IN_SCRATCH], env=environment)
    assert list(temporary.glob("*/wheel"))
    raftlab("clean", env=environment)
    assert not list(temporary.iterdir())


def test_removing_a_run_from_a_host_ends_its_installer_and_no_other(tmp_path):
    command, ours, theirs = [sys.executable, bootstrap.__file__, ""], tmp_path / "a", tmp_path / "b"

    def installing(folder):
        arguments = ["install", folder / "draft", folder / "library"]
        return subprocess.Popen([*command, *arguments], stdin=subprocess.PIPE)

    with installing(ours) as installer, installing(theirs) as other:
        wait_until(lambda: ours.exists() and theirs.exists(), "both installers")
        subprocess.run([*command, "remove", ours / "library", "0" * 12, ours], check=True)
        codes = installer.poll(), other.poll()
        other.kill()
    assert codes == (-9, None)
    assert not ours.exists()
