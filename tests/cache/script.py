"""An analysis of several draws, to be killed, starved of disk, or run several times at once.

It says "ready" and reads its settings from standard input, so that processes can start together.
"""

import json
import os
import resource
import signal
import sys
import time

import jax
import numpy as np

from jswyft.cache import add_samples, draw, files
from jswyft.priors import Region, Uniform
from jswyft.simulators import HostSimulator

PRIOR = {"a": Uniform(0, 1), "b": Uniform(0, 1)}


def model(rng, theta):
    return {"a": theta["a"], "noise": rng.random(30)}


def analysis(cache, simulator):
    region, answers = Region(PRIOR), []
    for i in range(3):
        cache, rows = draw(jax.random.key(0), cache, simulator, region, 300)
        answers.append(rows)
        region = region.restrict({"a": (0, np.median(rows.output["a"]))})
        if i == 0:
            x = np.random.default_rng(0).random((100, 30))
            theta, output = {"a": x[:, 0], "b": x[:, 1]}, {"a": x[:, 0], "noise": x}
            cache = add_samples(jax.random.key(0), cache, PRIOR, theta, output)
    return answers


def kill_after_write(count):
    """Die with no warning once `count` files or arrays are written."""
    written = []

    def fatal(write):
        def wrapper(*arguments, **options):
            written.append(write(*arguments, **options))
            if len(written) == count:
                os.kill(os.getpid(), signal.SIGKILL)
            return written[-1]

        return wrapper

    files.write_file = fatal(files.write_file)
    files.StoredArray.fill = fatal(files.StoredArray.fill)


def main(cache, writes=0, file_size=0, pause=0.0, requests=(), seed=0):
    def slow(rng, theta):
        if pause:
            time.sleep(pause)
            print("run", flush=True)
        return model(rng, theta)

    kill_after_write(writes)
    if file_size:
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_size, file_size))
    if not requests:
        analysis(cache, HostSimulator(slow))
    for low, high, expected in requests:
        region = Region(PRIOR).restrict({"a": (low, high)})
        rows = draw(jax.random.key(seed), cache, HostSimulator(model), region, expected)[1]
        print(json.dumps([rows.id.tolist(), rows.output["noise"][:, 0].tolist()]))


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    draw(jax.random.key(0), None, HostSimulator(model), Region(PRIOR), 1)
    print("ready", flush=True)
    main(**json.loads(sys.stdin.readline()))
