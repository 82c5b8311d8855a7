"""Where the search's tasks run: in local processes, on whatever backend joblib is set to, or on a Dask cluster."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import joblib

from ..model import MbufError


@contextmanager
def workers_for(workers: int | None, dask: str | None) -> Iterator[tuple[joblib.Parallel, int]]:
    """A runner of tasks, and how many it can run at once."""
    with ExitStack() as stack:
        count = workers or joblib.cpu_count()
        if dask is not None:
            try:
                from distributed import Client
            except ImportError:
                raise MbufError("a Dask cluster needs the `dask` extra: pip install '.[dask]' in the project") from None
            try:
                client = stack.enter_context(Client(dask, timeout="10s"))
            except (OSError, ValueError) as error:
                raise MbufError(f"cannot reach the Dask scheduler at {dask}: {error}") from None
            stack.enter_context(joblib.parallel_config(backend="dask"))
            count = max(2, sum(client.nthreads().values()))
        backend, _ = joblib.parallel.get_active_backend()
        streaming = "generator" if backend.supports_return_generator and dask is None else "list"
        # A round goes out whole, so that what its tasks are handed does not depend on which of them ends first.
        parallel = joblib.Parallel(count, return_as=streaming, batch_size=1, pre_dispatch="all", max_nbytes=None)
        yield stack.enter_context(parallel), count
