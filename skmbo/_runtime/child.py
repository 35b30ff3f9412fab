"""Call a function in a new Python process, which Ctrl-C can end at any time."""

import errno
import pickle
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from subprocess import PIPE
from typing import Any

_READY = b"skmbo is listening"
# Whatever the child prints, from its start-up on, must stay out of its answer.
_PROGRAM = f"""
import os, pickle, sys
answer = os.fdopen(os.dup(1), "wb")
os.dup2(2 if sys.stderr else os.open(os.devnull, os.O_WRONLY), 1)
answer.write({_READY!r} + b"\\n")
answer.flush()
sys.path[:] = pickle.load(sys.stdin.buffer)
function, arguments = pickle.load(sys.stdin.buffer)
pickle.dump(function(*arguments), answer)
answer.close()
"""


def can_start_child() -> bool:
    """Say whether there is a Python to start. A frozen application would start itself again."""
    return shutil.which(sys.executable or "") is not None and not getattr(sys, "frozen", False)


def call_in_child(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return what an importable function returns, or raise ChildProcessError."""
    child = subprocess.Popen([sys.executable, "-P", "-c", _PROGRAM], stdin=PIPE, stdout=PIPE)
    assert child.stdin is not None
    assert child.stdout is not None
    try:
        for line in child.stdout:
            if line.rstrip().endswith(_READY):
                break
        try:
            pickle.dump([entry for entry in sys.path if isinstance(entry, str)], child.stdin)
            pickle.dump((function, arguments), child.stdin, protocol=5)
            child.stdin.close()
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # a dead child; EINVAL on Windows
                raise
        return pickle.load(child.stdout)
    except (EOFError, pickle.UnpicklingError) as error:
        raise ChildProcessError(f"ended with status {child.wait()}") from error
    finally:
        child.kill()
        child.wait()
        child.stdout.close()
        with suppress(OSError):
            child.stdin.close()
