"""The Hα line of a galaxy, in physical units, with a NumPy model and an unknown continuum."""

import argparse

import jax
import numpy as np

import jswyft as js

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--budget", type=int, default=5000)
given = parser.parse_args()

WAVELENGTH = np.linspace(660, 680, 600)  # nm
H_ALPHA, LIGHT = 656.46, 299_792.458  # nm, km/s
SKY = 1e-18  # the noise per bin, in W m⁻² nm⁻¹

prior = {
    "redshift": js.Uniform(0.015, 0.025),
    "dispersion": js.LogUniform(100, 500),  # km/s
    "flux": js.LogUniform(2e-18, 2e-17),  # W m⁻²
    "continuum": js.Normal(np.array([5e-18, 0]), 1e-18),  # its level and its tilt
}
truth = {"redshift": 0.021, "dispersion": 220.0, "flux": 8e-18}


def model(rng, theta):
    center = H_ALPHA * (1 + theta["redshift"])
    width = center * theta["dispersion"] / LIGHT
    line = np.exp(-(((WAVELENGTH - center) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    level, tilt = theta["continuum"]
    return theta["flux"] * line + level + tilt * (WAVELENGTH - 670) / 10


def noise(key, theta, output):
    return output + SKY * jax.random.normal(key, output.shape)


keys = jax.random.split(jax.random.key(0))
observation = noise(keys[0], truth, model(None, truth | {"continuum": [5.5e-18, 4e-19]}))
posterior, state = js.infer(
    keys[1],
    js.HostSimulator(model, noise),
    prior,
    observation,
    budget=given.budget,
    marginals="pairs",
    nuisance=["continuum"],
)
print(posterior)
labels = {"redshift": "$z$", "dispersion": r"$\sigma$ (km/s)", "flux": "$F$ (W m$^{-2}$)"}
js.plot.corner(posterior, truth=truth, labels=labels).savefig("spectral_line.png", dpi=120)
print("The corner plot is in spectral_line.png.")
