"""What happens round Numba's compiler: a word to the user, and a second process beside it."""

import gc
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from joblib import cpu_count
from numba.core import event

from pymc_polyaeppli._core.progress import say_once

COMPILING = (
    "pymc_polyaeppli is compiling its numerical code, which can take half a minute. It is kept on "
    "disk, so this happens only on first use."
)


@dataclass
class _Ahead:
    """Kernels that will be needed later. Another process can put them in the cache meanwhile."""

    names: list[tuple[str, str]]
    """Each one's module and name."""
    process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        if self.process is None and self.names and cpu_count() > 1:
            code = "; ".join(f"from {x} import {name}; {name}()" for x, name in self.names)
            self.process = subprocess.Popen(
                [sys.executable, "-c", code],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )

    def take(self, name: tuple[str, str]) -> None:
        """Wait for a kernel if the process has it in hand. Otherwise the caller compiles it."""
        if name in self.names and self.process is not None:
            self.process.wait()
        elif name in self.names:
            self.names.remove(name)


_ahead: ContextVar[_Ahead | None] = ContextVar("ahead", default=None)


@contextmanager
def compiling_ahead(*kernels: Callable[[], Any]) -> Iterator[None]:
    """Have another process compile these, as soon as this one finds some other kernel uncached."""
    ahead = _Ahead([(x.__module__, x.__name__) for x in kernels])
    token = _ahead.set(ahead)
    try:
        yield
    finally:
        _ahead.reset(token)
        if ahead.process is not None:
            ahead.process.kill()
            ahead.process.wait()


class _OnCompile(event.Listener):
    """Numba calls it only where the cache has nothing."""

    def on_start(self, _: Any) -> None:
        say_once(COMPILING)
        if (ahead := _ahead.get()) is not None:
            ahead.start()

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def loading(function: Callable[..., Any]) -> Iterator[None]:
    """Surround the loading of a kernel, which may turn out to need compiling.

    Either makes many objects, so collecting garbage meanwhile would add a tenth to the time.
    """
    if (ahead := _ahead.get()) is not None:
        ahead.take((function.__module__, function.__name__))
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with event.install_listener("numba:compile", _OnCompile()):
            yield
    finally:
        if was_collecting:
            gc.enable()
