"""PostgreSQL's pgbench as a workload. The server runs as nobody, on a Unix socket only."""

import contextlib
import os
import pwd
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from support.program import run

SCALE = 10
SECONDS = 8
BALANCES = """select (select sum(abalance) from pgbench_accounts), sum(delta), count(*)
    from pgbench_history"""


def program_folder() -> Path | None:
    debian = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    found = shutil.which("initdb") or max(debian, default="")
    return Path(found).resolve().parent if found else None


def obstacle() -> str:
    """Why the workload cannot run here, or nothing."""
    if not program_folder():
        return "PostgreSQL is missing; run tools/install-deps bench"
    return "" if os.geteuid() == 0 else "pgbench runs as another user, which needs root; use sudo"


def run_as_nobody(program: str, *arguments: object) -> str:
    user = pwd.getpwnam("nobody")
    options = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": [], "cwd": "/", "env": {}}
    return run(program_folder() / program, *arguments, **options).stdout


@contextlib.contextmanager
def serving(path: Path) -> Iterator[Callable[..., str]]:
    """Yields a function that runs a client program."""
    with tempfile.TemporaryDirectory() as sockets:
        shutil.chown(sockets, "nobody")
        settings = f"-c listen_addresses='' -c unix_socket_directories={sockets}"
        control = ("pg_ctl", "--pgdata", path / "cluster", "--wait", "--timeout=600")
        run_as_nobody(*control, "--log", f"{sockets}/log", "--options", settings, "start")
        try:
            yield lambda *command: run_as_nobody(*command, "--host", sockets, "postgres")
        finally:
            run_as_nobody(*control, "stop")


def load(path: Path, _inputs: object) -> None:
    # The peer's folder and the benchmark's are private when they are made.
    for folder in path.parents[0], path.parents[1]:
        folder.chmod(0o711)
    (path / "cluster").mkdir()
    shutil.chown(path / "cluster", "nobody")
    run_as_nobody("initdb", "--no-sync", "--data-checksums", path / "cluster")
    with serving(path) as client:
        client("pgbench", "--initialize", "--quiet", f"--scale={SCALE}")


def pgbench(trial) -> float:
    with serving(trial.path) as client:
        report = client("pgbench", "--client=2", "--protocol=prepared", f"--time={SECONDS}")
    trial.unmount()
    trial.is_being_checked = True
    trial.peer.mount()
    with serving(trial.path) as client:
        row = client("psql", "--no-psqlrc", "--tuples-only", "--no-align", "--command", BALANCES)
    balance, deltas, count = row.strip().split("|")
    if balance != deltas or count != re.search(r"actually processed: (\d+)", report)[1]:
        raise AssertionError("the database does not hold the transactions that were committed")
    return float(re.search(r"tps = ([\d.]+)", report)[1])
