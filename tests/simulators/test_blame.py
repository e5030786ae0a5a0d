"""The machine's faults never count against the parameters, and a reason names its cause."""

import errno
import os
import resource
import subprocess
import sys
import tempfile

import jax
import numpy as np
import pytest

import jswyft as js
from jswyft.simulators import worker
from jswyft.simulators.program import Program
from tests.cache.helpers import filled


def raising(error, cause=None):
    def model():
        raise error from cause

    return model


def of_errno(number):
    return OSError(number, os.strerror(number))


def shell(script, **options):
    return lambda: subprocess.run(["sh", "-c", script], check=True, capture_output=True, **options)


def outcome_of(script, read=None):
    kind, reason = Program(["sh", "-c", script], read, None, None)(np.zeros(2, np.uint32), {})
    return kind, str(reason).splitlines()[-1]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (raising(of_errno(errno.EDQUOT)), os.strerror(errno.EDQUOT)),
        (raising(ValueError("no table"), of_errno(errno.EMFILE)), "Too many open files"),
        (raising(ExceptionGroup("tasks", [MemoryError("9 GB")])), "MemoryError: 9 GB"),
        (raising(OSError("800 requested and 12 written")), "12 written"),
        (raising(RuntimeError("write failed, No space left on device\nin H5F")), "No space left"),
        (raising(jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 4 TB\n\x1b[0m")), "EXHAUSTED"),
        (shell("exec sleep 5", timeout=0.01), "timed out"),
        (shell("echo std::bad_alloc >&2; echo bye >&2; exit 1"), "bad_alloc"),
    ],
)
def test_a_fault_of_the_machine_in_a_model_is_missing_data(model, cause):
    kind, reason = worker.attempt(model)
    assert kind == "missing"
    assert cause in reason.splitlines()[-1]
    assert "\x1b" not in reason


@pytest.mark.parametrize(
    ("model", "line"),
    [
        (raising(ValueError("\x1b[31mno root\x1b[0m\nSee the manual.")), "ValueError: no root"),
        (raising(of_errno(errno.EDOM)), f"OSError: {of_errno(errno.EDOM)}"),
        (shell("exit 124"), "returned non-zero exit status 124."),
    ],
)
def test_the_models_own_failure_stays_an_outcome(model, line):
    kind, reason = worker.attempt(model)
    assert kind == "failed"
    assert reason.endswith(line)


@pytest.mark.parametrize(
    ("script", "kind", "cause"),
    [
        ("echo 'out: Disk quota exceeded' >&2; echo stop >&2; exit 1", "missing", "quota"),
        ("echo 'Out of memory' >&2; echo nan", "missing", "Out of memory"),
        ("ulimit -f 0; echo 1", "missing", "SIGXFSZ"),
        ("timeout 0.01 sleep 5", "missing", "timeout"),
        (r"printf '\033[1;31mno root\033[0m\n\033[0m' >&2; exit 3", "failed", "status 3: no root"),
    ],
)
def test_a_program_is_judged_alike(script, kind, cause):
    found, line = outcome_of(script)
    assert (found, cause in line, "\x1b" in line) == (kind, True, False)


def test_numbers_cut_short_by_a_limit_are_not_stored(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (4, 4))
    script = "import os, resource as r; r.setrlimit(r.RLIMIT_FSIZE, (4, 4)); os.write(1, b'1.25e9')"
    kind, line = outcome_of(f'{sys.executable} -S -c "{script}"')
    assert (kind, "stdout reached the limit of 4 bytes" in line) == ("missing", True)


def test_a_disk_that_fills_loses_one_run_and_stops_the_others(tmp_path, monkeypatch):
    def temporary_file(*arguments, real=tempfile.TemporaryFile, **options):
        if (tmp_path / "full").exists():
            raise of_errno(errno.ENOSPC)
        return real(*arguments, **options)

    script = 'if [ -e "$0/fill" ]; then rm "$0/fill"; touch "$0/full"; exit 1; fi; echo 1'
    simulator = js.CommandSimulator(["sh", "-c", script, tmp_path])
    cache = filled(None, simulator, 8)[0]
    monkeypatch.setattr(tempfile, "TemporaryFile", temporary_file)
    (tmp_path / "fill").touch()
    with pytest.raises(js.JswyftError, match="is full: No space left") as caught:
        filled(cache, simulator, 30)
    (tmp_path / "full").unlink()
    rows = filled(caught.value.cache, simulator, 30)[1]
    assert (rows.missing.sum(), rows.ok.sum()) == (1, len(rows) - 1)
