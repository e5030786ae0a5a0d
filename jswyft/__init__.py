"""Simulation-based inference in JAX: marginal posteriors from few runs, none paid for twice."""

from jswyft import export, plot, ppp, ratio
from jswyft.cache import Cache, Rows, add_samples, draw, repair, retry, tell
from jswyft.comparison import BayesFactor, bayes_factor
from jswyft.diagnostics import Coverage, coverage
from jswyft.errors import InferenceWarning, JswyftError, PendingRuns
from jswyft.inference import State, fit, fit_marginals, infer, init, run_round, step
from jswyft.inference.external import ask
from jswyft.likelihood.learner import Learner, SurrogateLikelihood
from jswyft.outputs import Catalog
from jswyft.posterior import Marginal, Posterior, Verdict, load, save
from jswyft.predictive import predict
from jswyft.priors import (
    Beta,
    FromSamples,
    Gamma,
    Integer,
    LogNormal,
    LogUniform,
    MultivariateNormal,
    Normal,
    Region,
    TruncatedNormal,
    Uniform,
)
from jswyft.ratio import Settings, featurizers
from jswyft.simulators import CommandSimulator, ExternalSimulator, HostSimulator, Simulator
from jswyft.simulators.noise import Noise

__version__ = "0.1.0"

__all__ = [
    "BayesFactor",
    "Beta",
    "Cache",
    "Catalog",
    "CommandSimulator",
    "Coverage",
    "ExternalSimulator",
    "FromSamples",
    "Gamma",
    "HostSimulator",
    "InferenceWarning",
    "Integer",
    "JswyftError",
    "Learner",
    "LogNormal",
    "LogUniform",
    "Marginal",
    "MultivariateNormal",
    "Noise",
    "Normal",
    "PendingRuns",
    "Posterior",
    "Region",
    "Rows",
    "Settings",
    "Simulator",
    "State",
    "SurrogateLikelihood",
    "TruncatedNormal",
    "Uniform",
    "Verdict",
    "add_samples",
    "ask",
    "bayes_factor",
    "coverage",
    "draw",
    "export",
    "featurizers",
    "fit",
    "fit_marginals",
    "infer",
    "init",
    "load",
    "plot",
    "ppp",
    "predict",
    "ratio",
    "repair",
    "retry",
    "run_round",
    "save",
    "step",
    "tell",
]
