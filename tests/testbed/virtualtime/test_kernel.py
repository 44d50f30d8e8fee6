"""The guest's build, on a stand-in for the kernel's source."""

import os
import shutil
import signal
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from closlab import TrialError
from closlab.testbed.emulator.system.commands import wait_until
from closlab.testbed.virtualtime import kernel
from tests.testbed.virtualtime.processes import descendants, is_alive

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("make"), reason="it needs Linux and make"
)

CLOCK = "arch/um/include/linux/time-internal.h"
SOURCE = {
    CLOCK: "#define TIMER_MULTIPLIER 256\n#define TIMER_MIN_DELTA  500\n",
    "arch/um/Kconfig": "config HZ\n\tint\n\tdefault 100\n",
    "arch/um/kernel/skas/syscall.c": "um_udelay(1);\n",
}
CONFIGURE, BUILD = "cp wanted .config", f"echo '  CC      a.o'; cp {CLOCK} linux"


@pytest.fixture
def source(tmp_path, monkeypatch):
    def make(configure=CONFIGURE, build=BUILD, **files):
        rules = f"allnoconfig:\n\t@{configure}\nlinux:\n\t@{build}\n"
        for name, text in (SOURCE | {"Makefile": rules} | files).items():
            (path := tmp_path / "linux" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        with tarfile.open(tmp_path / "source.tar", "w") as archive:
            archive.add(tmp_path / "linux", "linux")
        return tmp_path / "source.tar"

    monkeypatch.setattr(kernel, "kernel_source", lambda: tmp_path / "source.tar")
    monkeypatch.setattr(kernel, "_caches", lambda: [tmp_path / "cache"])
    return make


def test_it_is_built_once_with_a_fine_clock(source, tmp_path):
    source()
    shares = []
    built = kernel.ensure(lambda _, share: shares.append(share))
    assert built.read_text().split() == [
        "#define",
        "TIMER_MULTIPLIER",
        "1",
        "#define",
        "TIMER_MIN_DELTA",
        "1",
    ]
    assert shares[0] == 0 < shares[1] < shares[-1] == 1
    source(build="false")
    assert [kernel.ensure()] == list((tmp_path / "cache").iterdir()) == [built]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"build": "echo no compiler; false"}, "(?s)did not build from .*no compiler"),
        ({"configure": "grep -v OPENVSWITCH wanted >.config"}, "not give the guest OPENVSWITCH"),
        ({CLOCK: "other"}, "time-internal.h is not as closlab knows it"),
    ],
)
def test_a_failed_build_says_why_and_leaves_nothing(source, tmp_path, fault, message):
    source(**fault)
    with pytest.raises(TrialError, match=message):
        kernel.ensure()
    assert list((tmp_path / "cache").iterdir()) == []


@pytest.mark.parametrize("step", ["_configure", "_check_options"])
def test_a_build_that_dies_at_a_pause_is_reported(source, tmp_path, monkeypatch, step):
    source()
    take = getattr(kernel, step)

    def kill_the_shell_then_take(tree):
        ours = filter(is_alive, descendants(os.getpid()))
        [shell] = [pid for pid in ours if Path(f"/proc/{pid}/cwd").resolve() == tree.resolve()]
        os.kill(shell, signal.SIGKILL)
        wait_until(lambda: not is_alive(shell), "the shell to end")
        take(tree)

    monkeypatch.setattr(kernel, step, kill_the_shell_then_take)
    with pytest.raises(TrialError, match="did not build"):
        kernel.ensure()
    assert list((tmp_path / "cache").iterdir()) == []


def test_kill_9_during_the_build_leaves_no_process_and_no_cache(source, tmp_path):
    archive, cache = source(build="touch linux; sleep 600"), tmp_path / "cache"
    code = (
        "from pathlib import Path; from closlab.testbed.virtualtime import kernel as k; "
        f"k.kernel_source = lambda: Path({str(archive)!r}); "
        f"k._caches = lambda: [Path({str(cache)!r})]; k.ensure()"
    )
    with subprocess.Popen([sys.executable, "-c", code], start_new_session=True) as build:
        wait_until(lambda: list(cache.glob("*/linux")), "the build")
        started = descendants(build.pid)
        os.killpg(build.pid, signal.SIGKILL)
    assert len(started) >= 3
    wait_until(lambda: not any(map(is_alive, started)), "its processes to end")
    assert list(cache.iterdir()) == []
