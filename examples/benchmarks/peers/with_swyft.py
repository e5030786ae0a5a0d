"""swyft 0.4.5 with its default networks, redrawn noise, and rounds of truncation."""

import numpy as np
import swyft
import task
import torch
from scipy import stats

D = task.DIMENSION
np.random.seed(0)
torch.manual_seed(0)


class Simulator(swyft.Simulator):
    def __init__(self, bounds):
        super().__init__()
        self.transform_samples = swyft.to_numpy32
        self.prior = stats.uniform(bounds[:, 0], bounds[:, 1] - bounds[:, 0])

    def build(self, graph):
        z = graph.node("z", self.prior.rvs)
        graph.node("x", task.noisy, graph.node("output", task.model, z))


class Network(swyft.SwyftModule):
    def __init__(self):
        super().__init__()
        self.singles = swyft.LogRatioEstimator_1dim(num_features=D, num_params=D, varnames="z")
        self.pair = swyft.LogRatioEstimator_Ndim(num_features=D, marginals=((0, 1),), varnames="z")

    def forward(self, data, parameters):
        return self.singles(data["x"], parameters["z"]), self.pair(data["x"], parameters["z"])


bounds, observation = np.tile([0.0, 1.0], (D, 1)), swyft.Sample(x=np.float32(task.OBSERVATION))
for number in range(1, task.ROUNDS + 1):
    simulator, network = Simulator(bounds), Network()
    samples = simulator.sample(task.CALLS // task.ROUNDS)
    data = swyft.SwyftDataModule(samples, on_after_load_sample=simulator.get_resampler(["x"]))
    trainer = swyft.SwyftTrainer(accelerator="cpu", enable_progress_bar=False)
    trainer.fit(network, data)
    points = simulator.prior.rvs((task.DRAWS if number == task.ROUNDS else 10_000, D))
    singles, pair = trainer.infer(network, observation, swyft.Samples(z=np.float32(points)))
    bounds = np.asarray(swyft.collect_rect_bounds(singles, "z", (D,), threshold=1e-5))

columns = [task.resample(singles.params[:, i, 0], singles.logratios[:, i]) for i in range(D)]
task.report(
    task.CALLS, np.column_stack(columns), task.resample(pair.params[:, 0], pair.logratios[:, 0])
)
