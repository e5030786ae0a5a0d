"""The sbibm tasks at 10,000 calls: `python -m examples.benchmarks.sbibm --data DIR`.

DIR holds `<task>/files/num_observation_<n>/`, as the folder `sbibm/tasks` of
github.com/sbi-benchmark/sbibm does. Finished results are kept, so a second run resumes.
"""

import argparse
import itertools
import json
import time
from pathlib import Path

import jax
import numpy as np

import jswyft as js
from examples.benchmarks import c2st, measures, sbibm_tasks

# Means over ten observations. SNRE and the best method, for the joint: Lueckmann et al. (2021),
# arXiv:2101.04653. TMNRE, for 1-dim and 2-dim marginals: Miller et al. (2021), arXiv:2107.01214.
PUBLISHED = {
    "two_moons": (0.582, 0.554, 0.547, 0.656),
    "gaussian_mixture": (0.578, 0.551, 0.542, 0.679),
    "gaussian_linear": (0.536, 0.536, "", ""),
    "gaussian_linear_uniform": (0.606, 0.527, 0.531, 0.551),
    "slcp": (0.917, 0.713, 0.640, 0.762),
    "sir": (0.646, 0.561, "", ""),
    "lotka_volterra": (0.848, 0.738, "", ""),
}
MOST_PAIRS = 10


def run(data, task, number, classify):
    """Infer the joint, and score it and its marginals against the reference draws."""
    observation, truth, reference = sbibm_tasks.read(data, task, number)
    sbibm_tasks.check(task, observation, truth)
    (prior, model), key, start = sbibm_tasks.TASKS[task], jax.random.key(number), time.monotonic()
    posterior, _ = js.infer(
        key, js.Simulator(model), {"theta": prior}, observation,
        budget=10_000, marginals=[("theta",)], progress=False,
    )  # fmt: skip
    joint = np.asarray(posterior["theta"].sample(key, len(reference)))
    seconds = time.monotonic() - start
    singles = measures.marginal_draws(key, posterior, len(reference))
    d = reference.shape[1]
    pairs = np.random.default_rng(number).permutation(list(itertools.combinations(range(d), 2)))

    def score(draws, groups):
        return classify(*(np.stack([x[:, g] for g in groups]) for x in (draws, reference))).mean()

    whole = score(joint, [np.arange(d)])
    return {
        "joint": whole,
        "1-dim": score(singles, np.arange(d)[:, None]),
        "2-dim": whole if d == 2 else score(joint, pairs[:MOST_PAIRS]),
        "lost": measures.lost_mass(posterior, reference),
        "seconds": seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--results", type=Path, default=Path("sbibm.results"))
    parser.add_argument("--tasks", nargs="+", choices=PUBLISHED, default=PUBLISHED)
    parser.add_argument("--observations", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--sklearn", action="store_true", help="score with scikit-learn; slow")
    given = parser.parse_args()
    classify = c2st.with_sklearn if given.sklearn else c2st.with_jax
    if absent := [task for task in given.tasks if not (given.data / task / "files").is_dir()]:
        parser.error(f"{given.data} has no folder {absent[0]}/files. See --help for --data.")
    given.results.mkdir(parents=True, exist_ok=True)
    header = (
        "Task",
        "Joint",
        "SNRE",
        "Best",
        "1-dim",
        "TMNRE",
        "2-dim",
        "TMNRE",
        "Lost mass",
        "Seconds",
    )
    print(measures.markdown(header, []))
    for task in given.tasks:
        paths = {
            number: given.results / f"{task}-{number}-{classify.__name__}.json"
            for number in given.observations
        }
        for number, path in paths.items():
            if not path.exists():
                path.with_suffix(".part").write_text(
                    json.dumps(run(given.data, task, number, classify))
                )
                path.with_suffix(".part").rename(path)
        runs = [json.loads(path.read_text()) for path in paths.values()]
        joint, one, two, lost, seconds = np.mean([list(r.values()) for r in runs], axis=0)
        snre, best, *tmnre = (x and f"{x:.3f}" for x in PUBLISHED[task])
        cells = (
            f"**{joint:.3f}**",
            snre,
            best,
            f"**{one:.3f}**",
            tmnre[0],
            f"**{two:.3f}**",
            tmnre[1],
        )
        print("|", " | ".join([task, *cells, f"{lost:.4f}", f"{seconds:.0f}"]), "|", flush=True)


if __name__ == "__main__":
    main()
