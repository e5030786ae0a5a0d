"""The sbibm tasks: `python -m examples.benchmarks.sbibm --data DIR`.

DIR holds `<task>/files/num_observation_<n>/`, as the folder `sbibm/tasks` of
github.com/sbi-benchmark/sbibm does, and the GLM's design matrix as `design_matrix.csv`.
"""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np

import jswyft as js
from examples.benchmarks import analyses, c2st, measures, sbibm_tasks

# The best joint C2ST that we found published, by budget, as means over ten observations.
BEST = {
    "two_moons": {1000: 0.570, 10_000: 0.513},
    "gaussian_mixture": {1000: 0.547, 10_000: 0.511},
    "gaussian_linear": {1000: 0.538, 10_000: 0.505},
    "gaussian_linear_uniform": {1000: 0.631, 10_000: 0.527},
    "sir": {1000: 0.525, 10_000: 0.513},
    "lotka_volterra": {1000: 0.619, 10_000: 0.579},
    "slcp": {1000: 0.831, 10_000: 0.620},
    "bernoulli_glm": {1000: 0.61, 10_000: 0.552},
    "bernoulli_glm_raw": {1000: 0.841, 10_000: 0.658},
}


def run(data, task, number, budget, classify):
    """Infer the joint, and score it against the reference draws."""
    observation, truth, reference = sbibm_tasks.read(data, task, number)
    prior, model, mixing = sbibm_tasks.define(data, task)
    sbibm_tasks.check(task, model, observation, np.linalg.solve(mixing, truth))
    posterior, _, found = analyses.infer(
        number, js.Simulator(model), {"theta": prior}, observation,
        budget=budget, marginals=[("theta",)],
    )  # fmt: skip
    joint = np.asarray(posterior["theta"].sample(jax.random.key(number), len(reference))) @ mixing.T
    return found | {
        "joint": classify(joint[None], reference[None]).mean(),
        "lost": measures.lost_mass(posterior, np.linalg.solve(mixing, reference.T).T),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    analyses.add_results_option(parser)
    parser.add_argument("--tasks", nargs="+", choices=BEST, default=BEST)
    parser.add_argument(
        "--budgets", type=int, nargs="+", choices=[1000, 10_000], default=[1000, 10_000]
    )
    parser.add_argument("--observations", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--sklearn", action="store_true", help="score with scikit-learn; slow")
    given = parser.parse_args()
    classify = c2st.with_sklearn if given.sklearn else c2st.with_jax
    folders = (given.data / task.removesuffix("_raw") / "files" for task in given.tasks)
    if absent := [folder for folder in folders if not folder.is_dir()]:
        parser.error(f"There is no folder {absent[0]}. See --help for --data.")
    header = "Task", "Budget", "Joint C2ST", "Best published", "Lost mass", "Seconds", "Warnings"
    print(measures.markdown(header, []))
    for budget, task in ((budget, task) for budget in given.budgets for task in given.tasks):
        runs = []
        for number in given.observations:
            measure = functools.partial(run, given.data, task, number, budget, classify)
            name = f"{task}-{budget}-{number}-{classify.__name__}"
            found = analyses.kept(given.results, name, measure)
            runs.append([found[x] for x in ("joint", "lost", "seconds", "warnings")])
        joint, lost, seconds, warned = np.mean(runs, axis=0)
        cells = (
            f"{budget:,}",
            f"{joint:.3f}",
            f"{BEST[task][budget]:.3f}",
            f"{lost:.4f}",
            f"{seconds:.0f}",
        )
        print("|", " | ".join([task, *cells, f"{warned * len(runs):.0f}"]), "|", flush=True)


if __name__ == "__main__":
    main()
