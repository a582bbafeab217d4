"""Processes that start with torch imported, which saves each of them some seconds.

They are forked from a server that has never imported hdtorch, and this module must not either.
A test of what `import hdtorch` loads needs `tests.support.python`, which starts from nothing.
"""

import datetime
import gc
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist

ROOT = Path(__file__).parent.parent
_METHOD = "forkserver" if sys.platform == "linux" else "spawn"  # Forking is unsafe on macOS.
multiprocessing.set_forkserver_preload(["torch", "torch._dynamo", "pytest"])


def two_ranks(folder, worker, *args):
    """Runs `worker(rank, *args)` in a gloo group over loopback. This process is rank 0, so the
    ranks share neither a random state nor a hash seed."""
    other = torch.multiprocessing.start_processes(
        _second_rank, (folder, worker, args), join=False, start_method=_METHOD
    )
    try:
        _in_group(0, folder, worker, args)
    except BaseException:
        other.join(timeout=5)  # Raises the other rank's error, if that was the cause.
        other.processes[0].kill()
        raise
    other.join()


def _second_rank(_, folder, worker, args):
    gc.freeze()
    torch.set_num_threads(1)
    _in_group(1, folder, worker, args)


def _in_group(rank, folder, worker, args):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    timeout = datetime.timedelta(seconds=120)
    with mock.patch.dict(os.environ, GLOO_SOCKET_IFNAME=loopback):
        dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
        try:
            worker(rank, *args)
        finally:
            dist.destroy_process_group()


def forked(code, *args, cwd=ROOT, check=True, **env):
    """As `tests.support.python`, but torch is imported before `env` is set."""
    with tempfile.TemporaryDirectory() as folder:
        stdout, stderr = Path(folder, "stdout"), Path(folder, "stderr")
        process = multiprocessing.get_context(_METHOD).Process(
            target=_execute, args=(code, args, cwd, {**os.environ, **env}, stdout, stderr)
        )
        process.start()
        process.join()
        done = subprocess.CompletedProcess(
            args, process.exitcode, stdout.read_text(), stderr.read_text()
        )
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    return done


def forked_pytest(*options, before=""):
    """Runs the code `before`, and then some tests, which must pass."""
    code = f"{before}\nimport sys, pytest; sys.exit(pytest.main(sys.argv[1:]))"
    assert " passed" in forked(code, "-q", "--tb=short", *options).stdout


def _execute(code, args, cwd, env, stdout, stderr):
    for stream, path in ((sys.stdout, stdout), (sys.stderr, stderr)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), stream.fileno())
    assert "hdtorch" not in sys.modules
    gc.freeze()
    os.chdir(cwd)
    os.environ.update(env)
    sys.argv = ["-c", *map(str, args)]
    exec(code, {"__name__": "__main__"})
