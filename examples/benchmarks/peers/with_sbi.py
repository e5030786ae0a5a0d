"""sbi's sequential NRE or NPE with its defaults. It has no way to redraw noise."""

import sys

import numpy as np
import task
import torch
from sbi.inference import NPE, NRE
from sbi.utils import BoxUniform

np.random.seed(0)
torch.manual_seed(0)
prior = proposal = BoxUniform(torch.zeros(task.DIMENSION), torch.ones(task.DIMENSION))
by_ratio = sys.argv[2] == "NRE"
trainer = (NRE if by_ratio else NPE)(prior)
for _ in range(task.ROUNDS):
    theta = proposal.sample((task.CALLS // task.ROUNDS,))
    x = torch.tensor(task.noisy(task.model(theta.numpy())), dtype=torch.float32)
    trainer.append_simulations(theta, x, **({} if by_ratio else {"proposal": proposal})).train()
    proposal = trainer.build_posterior().set_default_x(torch.tensor(np.float32(task.OBSERVATION)))

# NRE samples by MCMC, so it is asked for fewer draws, which add 0.017 of noise to its 1-dim error.
draws = proposal.sample((10_000 if by_ratio else task.DRAWS,)).numpy()
task.report(task.CALLS, draws, draws[:, :2])
