"""Report the stages of a fit: as progress bars when asked, and to the debug log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from skmbo._runtime.threads import Pool, thread_pool

if TYPE_CHECKING:
    from skmbo._runtime.device import Device

_logger = logging.getLogger("skmbo")


@dataclass(frozen=True)
class Runtime:
    """The threads that one call works with, and whether it shows its progress."""

    pool: Pool
    verbose: bool = False

    @contextmanager
    def stage(self, name: str, unit: str = "block") -> Iterator[Callable[[], object]]:
        """Time a stage. It calls what this yields after each piece of work."""
        start = time.perf_counter()
        if self.verbose and sys.stderr is not None:  # a windowed program has none
            from tqdm.auto import tqdm

            with tqdm(desc=name, unit=f" {unit}s") as bar:
                yield bar.update
                bar.total = bar.n = max(bar.n, 1)
        else:
            yield lambda: None
        seconds = time.perf_counter() - start
        _logger.debug("%s: %.3f s", name, seconds, extra={"stage": name, "seconds": seconds})

    @contextmanager
    def pooled_stage(self, name: str) -> Iterator[Pool]:
        """Time a stage whose pieces of work are those that the yielded pool runs."""
        with self.stage(name) as advance:
            yield replace(self.pool, on_done=advance)


@contextmanager
def open_runtime(
    n_jobs: int | None, verbose: bool = False, device: "Device | None" = None
) -> Iterator[Runtime]:
    """Yield a runtime whose threads end with the block."""
    with thread_pool(n_jobs, device) as pool:
        yield Runtime(pool, verbose)


def say(sentence: str, verbose: bool) -> None:
    """Write to the debug log, and beside the progress bars if those were asked for."""
    _logger.debug("%s", sentence)
    if verbose and sys.stderr is not None:
        from tqdm.auto import tqdm

        tqdm.write(sentence, file=sys.stderr)
