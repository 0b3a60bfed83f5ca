"""A process for one package, so that its runs can be cut off, and no two pools of threads meet."""

import atexit
import contextlib
import math
import multiprocessing
import os
import signal
import time
import warnings
from collections.abc import Callable
from typing import Any

# The last run's idle threads, and those of NumPy that judged it, spin for this many seconds.
_SPINNING = 0.15
_MOST_PREPARATION = 300
# A run that is interrupted gets this long to notice, which spares a new process and its compilation.
_GRACE = 2


def _serve(connection: Any) -> None:
    # So that the processes of n_jobs end with this one.
    os.setpgrp()
    warnings.simplefilter("ignore")
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    data = None
    while True:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        new_data, function, arguments = connection.recv()
        data = new_data or data
        try:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            answer = function(data, *arguments, lambda: connection.send("started"))
        except (Exception, KeyboardInterrupt) as error:
            answer = f"{type(error).__name__}: {error}"[:100]
        connection.send(answer)


class Worker:
    """Runs ``function(data, *arguments, started)``, which calls ``started()`` when its clock starts."""

    def __init__(self) -> None:
        self._process: Any = None
        self._data: Any = None
        self._has_data = False

    def holding(self, data: tuple[Any, ...]) -> "Worker":
        self._has_data &= data is self._data
        self._data = data
        return self

    def run(self, function: Callable[..., Any], arguments: tuple[Any, ...], cap: float) -> Any:
        """Return the function's result, or a string that says why there is none."""
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._connection, far = context.Pipe()
            self._process = context.Process(target=_serve, args=(far,), daemon=False)
            self._process.start()
            far.close()
            # A daemon could not start the processes of n_jobs.
            atexit.register(self._end)
        time.sleep(_SPINNING)
        connection = self._connection
        try:
            connection.send((None if self._has_data else self._data, function, arguments))
            self._has_data = True
            if connection.poll(_MOST_PREPARATION):
                if not isinstance(answer := connection.recv(), str) or answer != "started":
                    return answer
                if connection.poll(None if cap == math.inf else cap):
                    return connection.recv()
            answer = f"over {cap:.3g} s"
            os.kill(self._process.pid, signal.SIGINT)
            if connection.poll(_GRACE):
                connection.recv()
                return answer
        except (EOFError, BrokenPipeError):
            answer = "crashed"
        self._end()
        return answer

    def _end(self) -> None:
        if self._process is not None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
            self._process.join()
        self._process, self._has_data = None, False
