"""The doctor's hold on one `worker.py`: it is started when needed, and replaced if it fails."""

import contextlib
import json
import subprocess
import tempfile
import threading
from typing import Any

from jaxgrid.cli.doctor.plan import ANSWER
from jaxgrid.core.processes import command_for, environment_of_a_child


class WorkerLost(RuntimeError):
    """A worker crashed or took too long."""


class Examiner:
    """Asks a worker for one thing at a time.

    Parameters
    ----------
    core
        Which of this process's cores the worker keeps to. It then opens no GPU.
    """

    def __init__(self, core: int | None = None) -> None:
        self.core = core
        self._process: subprocess.Popen[str] | None = None
        self._files = contextlib.ExitStack()

    def _started(self) -> subprocess.Popen[str]:
        """The worker."""
        if self._process is not None:
            return self._process
        # The worker is itself a process apart, and the first trial is one of its checks. Nothing
        # is taken from the cache, so that compiling is checked and timed too.
        environment = environment_of_a_child() | {"JAXGRID_GPU_TRIAL": "off"}
        environment["JAXGRID_CACHE"] = "off"
        arguments = []
        if self.core is not None:
            environment["JAX_PLATFORMS"] = "cpu"
            arguments = [str(self.core)]
        self._log = self._files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._process = subprocess.Popen(
            command_for(f"{__package__}.worker", *arguments),
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            errors="replace",
        )
        self._files.enter_context(self._process)
        return self._process

    def _last_words(self) -> str:
        """The last line that the worker wrote as an error."""
        self._log.seek(0)
        log = self._log.read().decode(errors="replace")
        return log.strip().rpartition("\n")[2][:300]

    def ask(self, request: object, seconds: float) -> Any:
        """The worker's answer. Raises `WorkerLost` if there is none within so many seconds."""
        process = self._started()
        assert process.stdin is not None and process.stdout is not None
        is_late = threading.Event()

        def give_up() -> None:
            is_late.set()
            process.kill()

        alarm = threading.Timer(seconds, give_up)
        alarm.daemon = True
        alarm.start()
        try:
            with contextlib.suppress(BrokenPipeError):
                print(json.dumps(request), file=process.stdin, flush=True)
            for line in process.stdout:
                if line.startswith(ANSWER):
                    return json.loads(line.removeprefix(ANSWER))
        finally:
            alarm.cancel()
        if is_late.is_set():
            raise WorkerLost(f"it had not ended after {seconds:.0f} s")
        raise WorkerLost(f"its process ended with code {process.wait()}: {self._last_words()}")

    def kill(self) -> None:
        """End the worker at once. Any thread may call this."""
        process = self._process
        if process is not None:
            process.kill()

    def close(self) -> None:
        """End the worker and let go of its files. The next request starts another."""
        self.kill()
        self._process = None
        with contextlib.suppress(BrokenPipeError):
            self._files.close()
