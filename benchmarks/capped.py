"""An object in a process of its own, which is killed when it passes a cap on time or memory."""

import importlib
import multiprocessing
import re
import signal
import time
from pathlib import Path

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload([f"{__package__}.contest", "cvxpy"])


class Stopped(Exception):
    """Its argument is "time", "memory", or how else the process ended."""


def memory(field="VmRSS", process="self"):
    """Bytes, from Linux. VmRSS is what a process holds, and VmHWM the most that it has held."""
    found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def _serve(connection, path, arguments):
    module, _, name = path.rpartition(".")
    try:
        target = getattr(importlib.import_module(f"{__package__}.{module}"), name)(*arguments)
        connection.send((None, None))
        while True:
            method, arguments = connection.recv()
            cpu, wall = time.process_time(), time.perf_counter()
            result = getattr(target, method)(*arguments)
            clock = dict(seconds=time.perf_counter() - wall, cpu=time.process_time() - cpu)
            connection.send((result, clock))
    except MemoryError:
        connection.send(Stopped("memory"))


class Capped:
    """`with Capped("peers.conic.Scs", arguments, gigabytes) as scs: scs.call("solve", 1e-6)`.

    `seconds` caps the making of the object, and that of `call` one call. `clock` has the wall and
    CPU seconds of the last call.
    """

    def __init__(self, path, arguments, gigabytes, seconds=float("inf")):
        self._bytes, self._seconds = 1e9 * gigabytes, seconds
        self._connection, theirs = CONTEXT.Pipe()
        self._process = CONTEXT.Process(target=_serve, args=(theirs, path, arguments), daemon=True)
        self._process.start()
        theirs.close()

    def __enter__(self):
        self._receive(self._seconds)
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.join()

    def call(self, method, *arguments, seconds=float("inf")):
        self._connection.send((method, arguments))
        return self._receive(seconds)

    def _receive(self, seconds):
        end = time.perf_counter() + seconds
        try:
            while not self._connection.poll(0.05):
                if memory(process=self._process.pid) > self._bytes:
                    raise Stopped("memory")
                if time.perf_counter() > end:
                    raise Stopped("time")
            if isinstance(reply := self._connection.recv(), Stopped):
                raise reply
        except (EOFError, OSError):
            self._process.join()
            # Rust aborts when an allocation is refused, and Linux kills what outgrows the machine.
            starved = -self._process.exitcode in (signal.SIGABRT, signal.SIGKILL)
            raise Stopped("memory" if starved else "crashed") from None
        except BaseException:
            self.__exit__()
            raise
        result, self.clock = reply
        return result
