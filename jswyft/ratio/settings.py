"""The choices behind training, for those who want to make them."""

import dataclasses
from typing import Literal

import jax
import optax

from jswyft import devices
from jswyft.errors import InputError, check_count
from jswyft.ratio.estimators import Classifier, Estimator, MixtureDensity, check_estimator


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """How heads are built and trained, and which regions an analysis may take.

    Attributes:
        estimator: `"mixture"` is a `ratio.MixtureDensity` and `"paper"` the paper's
            `ratio.Classifier`, of the sizes below. Or any `ratio.Estimator`.
        regions: `"auto"` adds an ellipsoid where parameters are strongly correlated. `"boxes"`
            keeps to the paper's intervals.
        steer: whether `infer` may steer by how well rows fit, and take features from a learned
            likelihood. False, `"paper"` and `"boxes"` all keep to rounds of heads on raw outputs.
        emulate: whether heads may train on rows that a learned model made. False keeps to real
            runs, and spends the whole budget.
        width: units in each hidden layer of a head.
        depth: hidden layers of a head.
        components: normals in a mixture head.
        ensemble: copies of each head, averaged. `None` takes more when there are few heads.
        steps: training steps. `None` trains until the held-out loss stops falling.
        batch_size: rows in a training step.
        optimizer: any optax optimiser, used as it is. `None` is AdamW with a schedule.
        mesh: devices that share each batch.

    Example:
        >>> js.Settings(width=128, steps=5000).depth
        3
    """

    estimator: Literal["mixture", "paper"] | Estimator = "mixture"
    regions: Literal["auto", "boxes"] = "auto"
    steer: bool = True
    emulate: bool = True
    width: int = 64
    depth: int = 3
    components: int = 12
    ensemble: int | None = None
    steps: int | None = None
    batch_size: int = 128
    optimizer: optax.GradientTransformation | None = None
    mesh: jax.sharding.Mesh | None = None

    def __post_init__(self) -> None:
        if self.estimator not in ("mixture", "paper"):
            check_estimator(self.estimator)
        self._check_choice("regions", "auto", "boxes")
        self._check_choice("steer", True, False)
        self._check_choice("emulate", True, False)
        optional = [name for name in ("ensemble", "steps") if getattr(self, name) is not None]
        for name in ("width", "depth", "components", "batch_size", *optional):
            check_count(name, getattr(self, name))
        if not isinstance(self.optimizer, optax.GradientTransformation | None):
            raise InputError("optimizer must be an optax optimiser, such as optax.adam(1e-3).")
        devices.check_mesh(self.mesh, "batch_size", self.batch_size)

    @property
    def resolved_estimator(self) -> Estimator:
        """`estimator`, with a name replaced by what it stands for."""
        if not isinstance(self.estimator, str):
            return self.estimator
        if self.estimator == "paper":
            return Classifier(self.width, self.depth)
        return MixtureDensity(self.width, self.depth, self.components)

    @property
    def as_in_the_paper(self) -> bool:
        """Whether heads are the paper's, which get no help from learned models or features."""
        return isinstance(self.resolved_estimator, Classifier)

    @property
    def steers(self) -> bool:
        """Whether `infer` may use a learned model of the data."""
        return self.steer and self.regions == "auto" and not self.as_in_the_paper

    def _check_choice(self, name: str, *choices: object) -> None:
        if getattr(self, name) not in choices:
            raise InputError(f"{name} must be one of {choices}, not {getattr(self, name)!r}.")
