"""The guest's kernel: built once from the distribution's source package, and cached."""

import hashlib
import os
import re
import shlex
import shutil
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from closlab.testbed.backend import Report
from closlab.testbed.emulator.system.tools import kernel_source
from closlab.testbed.trial import TrialError
from closlab.testbed.virtualtime.tether import EXITED, scratch_in, tethered

CONGESTION_CONTROLS = ("cubic", "dctcp", "bbr", "reno", "vegas")
# All else is off. Each option that is left out saves time in the build.
_OPTIONS = """
    64BIT EXPERT CC_OPTIMIZE_FOR_PERFORMANCE INIT_STACK_NONE PRINTK BUG KALLSYMS
    UML_TIME_TRAVEL_SUPPORT HIGH_RES_TIMERS NO_HZ_IDLE HOSTFS STDERR_CONSOLE NULL_CHAN
    BINFMT_ELF BINFMT_SCRIPT MULTIUSER POSIX_TIMERS FUTEX EPOLL SIGNALFD TIMERFD EVENTFD
    ADVISE_SYSCALLS FILE_LOCKING TTY UNIX98_PTYS NAMESPACES NET_NS PID_NS
    SHMEM TMPFS DEVTMPFS DEVTMPFS_MOUNT PROC_FS PROC_SYSCTL SYSFS
    NET UNIX PACKET INET INET_DIAG IP_ADVANCED_ROUTER MPTCP NETDEVICES NET_CORE VETH OPENVSWITCH
    TCP_CONG_ADVANCED TCP_CONG_CUBIC DEFAULT_CUBIC TCP_CONG_DCTCP TCP_CONG_BBR TCP_CONG_VEGAS
    NETFILTER NETFILTER_ADVANCED NETFILTER_INGRESS NF_TABLES NF_TABLES_NETDEV
    NFT_FWD_NETDEV NFT_DUP_NETDEV NFT_NUMGEN
    NET_SCHED NET_SCH_TBF NET_SCH_FIFO NET_SCH_NETEM NET_SCH_RED NET_SCH_FQ NET_SCH_PRIO
"""
# Constants of the guest's clock, as a file, a pattern and its new text. As shipped, a reading costs
# 256 ns and a timer lasts 500 at least, which is much of a packet's time, and TCP's tick is 10 ms.
_CLOCK = (
    ("arch/um/include/linux/time-internal.h", r"(define TIMER_MULTIPLIER\s+)\d+", r"\g<1>1"),
    ("arch/um/include/linux/time-internal.h", r"(define TIMER_MIN_DELTA\s+)\d+", r"\g<1>1"),
    ("arch/um/Kconfig", r"(config HZ\s+int\s+default )\d+", r"\g<1>1000"),
    ("arch/um/kernel/skas/syscall.c", r"um_udelay\(1\)", "um_ndelay(10)"),
)
_LEAST_FREE_BYTES = 2 << 30
# About as many as the build compiles.
_OBJECTS = 660
_BUILDING = "Building the guest's kernel, once"


def _caches() -> list[Path]:
    """The user's own comes first. What was built under sudo serves every user."""
    shared = Path("/var/cache/closlab")
    if home := os.environ.get("XDG_CACHE_HOME"):
        return [Path(home, "closlab").absolute(), shared]
    return [shared] if os.geteuid() == 0 else [Path.home() / ".cache/closlab", shared]


def _name() -> str:
    recipe = hashlib.sha256(repr((_OPTIONS.split(), _CLOCK)).encode())
    return f"guest-{recipe.hexdigest()[:12]}"


def cached() -> Path | None:
    kernels = (cache / _name() for cache in _caches())
    return next((kernel for kernel in kernels if os.access(kernel, os.X_OK)), None)


def ensure(report: Report = lambda *_: None) -> Path:
    """Returns the kernel. A build that is cut short leaves nothing behind."""
    if kernel := cached():
        return kernel
    cache = _caches()[0]
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with _alone_in(cache, report):
            return cached() or _build(cache, report)
    except OSError as error:
        raise TrialError(
            f"cannot build the guest's kernel in {cache}: {error.strerror}. "
            "Set XDG_CACHE_HOME to another folder."
        ) from None


@contextmanager
def _alone_in(cache: Path, report: Report) -> Iterator[None]:
    import fcntl

    descriptor = os.open(cache, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            report("Waiting for another run to build the guest's kernel", 0)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        for stale in cache.glob("building-*"):  # after a power cut
            shutil.rmtree(stale, ignore_errors=True)
        yield
    finally:
        os.close(descriptor)


def _build(cache: Path, report: Report) -> Path:
    if not (source := kernel_source()):
        raise TrialError("the kernel's source is not installed. `closlab doctor` says what to do.")
    if shutil.disk_usage(cache).free < _LEAST_FREE_BYTES:
        raise OSError(0, f"it needs {_LEAST_FREE_BYTES >> 30} GiB of room")
    unpack = ["tar", "-xf", str(source), "--strip-components=1", "--no-same-owner"]
    make = f"make ARCH=um -j{len(os.sched_getaffinity(0))}"
    # It waits at each pipe while its source is edited or checked here.
    script = f"""
        {shlex.join(unpack)}
        echo closlab: unpacked; read go <go
        {make} KCONFIG_ALLCONFIG=wanted allnoconfig
        echo closlab: configured; read go <go
        {make} linux
    """
    env = {"PATH": os.environ["PATH"], "LC_ALL": "C", "KBUILD_BUILD_USER": "closlab"}
    # Kbuild cannot work under a path with a space or a colon.
    tree = scratch_in(
        tempfile.gettempdir() if re.search(r"[\s:]", str(cache)) else cache, "building-"
    )
    tail, objects = deque[str](maxlen=12), 0
    report(_BUILDING, 0)
    env["TMPDIR"] = str(tree)
    with (
        tethered(["sh", "-ec", script], tree, env, None, lambda: os.mkfifo(tree / "go")) as output,
        # Held open at both ends, the pipe never reads as ended, nor waits for a shell that died.
        (tree / "go").open("r+b", buffering=0) as go,
    ):
        for line in (raw.decode(errors="replace").rstrip() for raw in output):
            if line == f"{EXITED}0":
                kernel = _keep(tree / "linux", cache / _name())
                report(_BUILDING, 1)
                return kernel
            if line.startswith(EXITED):
                break
            if line.startswith("closlab: "):
                (_configure if line.endswith("unpacked") else _check_options)(tree)
                go.write(b"\n")
            elif line.startswith("  CC "):
                objects += 1
                report(_BUILDING, min(0.99, 0.05 + 0.94 * objects / _OBJECTS))
            tail.append(line)
    raise TrialError(f"the guest's kernel did not build from {source}:\n" + "\n".join(tail).strip())


def _configure(tree: Path) -> None:
    (tree / "wanted").write_text("".join(f"CONFIG_{name}=y\n" for name in _OPTIONS.split()))
    for name, pattern, text in _CLOCK:
        edited, count = re.subn(pattern, text, (tree / name).read_text())
        if count != 1:
            raise TrialError(f"this kernel source's {name} is not as closlab knows it.")
        (tree / name).write_text(edited)


def _check_options(tree: Path) -> None:
    """Kconfig drops an option whose dependency is off, without a word."""
    chosen = set((tree / ".config").read_text().splitlines())
    if dropped := [name for name in _OPTIONS.split() if f"CONFIG_{name}=y" not in chosen]:
        raise TrialError(f"this kernel source does not give the guest {', '.join(dropped)}.")


def _keep(built: Path, kernel: Path) -> Path:
    with built.open("rb") as file:
        os.fsync(file.fileno())
    built.chmod(0o755)
    with tempfile.TemporaryDirectory(prefix="building-", dir=kernel.parent) as beside:
        return Path(shutil.move(built, beside)).replace(kernel)
