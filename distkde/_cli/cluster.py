"""Starting or joining the cluster that the flags ask for."""

import logging
import os
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes, parse_timedelta

from distkde._cli import workers
from distkde._errors import InputError
from distkde._job.costs import check_memory_limit
from distkde._log import log
from distkde._runtime.progress import Progress, command_progress

_CONNECT_SECONDS = 10


@contextmanager
def connected(flags: Namespace) -> Iterator[Progress]:
    """Make the cluster, if there is one, the current one, and give the means to show progress."""
    is_remote = flags.scheduler or flags.scheduler_file
    if flags.memory_limit and not flags.workers:
        raise InputError("--memory-limit applies to the local workers that --workers starts")
    if (flags.tls_ca_file or flags.tls_cert or flags.tls_key) and not is_remote:
        raise InputError("the TLS options apply to --scheduler and --scheduler-file")
    with ExitStack() as stack:
        if is_remote or flags.workers:
            client = stack.enter_context(_join(flags) if is_remote else _start(flags, stack))
            # Current, but not Dask's default: a client that fails to connect would stay that.
            stack.enter_context(client.as_current())
            log.info("Dashboard: %s", client.dashboard_link)
            # Closing cancels tasks and connections, which distributed reports at length.
            stack.callback(logging.getLogger("distributed").setLevel, logging.CRITICAL)
        yield command_progress()


def _start(flags: Namespace, stack: ExitStack) -> Any:
    try:
        limit = parse_bytes(flags.memory_limit) if flags.memory_limit else None
    except ValueError:
        raise InputError(
            f"--memory-limit must be a size such as 2GB, not {flags.memory_limit!r}"
        ) from None
    if limit is not None:
        check_memory_limit(limit)
    from distributed import Client, LocalCluster, Nanny

    class PlainNanny(Nanny):
        """Its worker has no dashboard of its own, which would take long to import."""

        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options | {"dashboard": False})

    environment = dask.config.get("distributed.nanny.pre-spawn-environ") | workers.ENVIRONMENT
    settings = {
        "distributed.nanny.pre-spawn-environ": environment,
        "distributed.worker.multiprocessing-method": workers.METHOD,
    }
    stack.enter_context(dask.config.set(settings))
    with workers.interrupts_held():
        cluster = LocalCluster(
            n_workers=flags.workers,
            threads_per_worker=1,
            memory_limit=limit or "auto",
            host="127.0.0.1",
            # Every user of the machine reaches loopback, and a scheduler runs whatever it is sent.
            security=True,
            dashboard_address=f"127.0.0.1:{flags.dashboard_port}",
            worker_dashboard_address="127.0.0.1:0",
            worker_class=PlainNanny,
            env=dict(os.environ),  # A fork server has only that of the time when it started.
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
    return Client(cluster, set_as_default=False)


def _join(flags: Namespace) -> Any:
    from distributed import Client

    configured = dask.config.get("distributed.comm.timeouts.connect")
    seconds = _CONNECT_SECONDS if configured == "30s" else parse_timedelta(configured)
    if flags.scheduler_file:
        deadline = time.monotonic() + seconds
        while not Path(flags.scheduler_file).is_file():  # Its scheduler may be starting.
            if time.monotonic() > deadline:
                raise InputError(f"the scheduler file {flags.scheduler_file} does not exist")
            time.sleep(0.2)
    security = _security(flags)
    try:
        return Client(
            flags.scheduler,
            scheduler_file=flags.scheduler_file,
            security=security,
            timeout=seconds,
            set_as_default=False,
        )
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        reason = str(error.__cause__ or error)
        if "ssl_context" in reason:
            reason = "it uses TLS, so give --tls-ca-file, --tls-cert and --tls-key"
        raise InputError(
            f"cannot connect to the scheduler at {flags.scheduler or flags.scheduler_file}: "
            f"{reason}. Check the address, that `dask scheduler` runs there, and any certificates."
        ) from None


def _security(flags: Namespace) -> Any:
    from distributed.security import Security

    files = (flags.tls_ca_file, flags.tls_cert, flags.tls_key)
    if not any(files):
        return None
    if not (flags.tls_ca_file and flags.tls_cert):
        raise InputError(
            "TLS needs --tls-ca-file and --tls-cert, and --tls-key unless the certificate holds it"
        )
    for path in filter(None, files):
        if not Path(path).is_file():
            raise InputError(f"the TLS file {path} does not exist")
    return Security(
        tls_ca_file=files[0],
        tls_client_cert=files[1],
        tls_client_key=files[2],
        require_encryption=True,
    )
