"""The tags by which a saved posterior names its parts.

Tags belong to the format and never change. When a class or an attribute is renamed, only the
code beside its tag does: `Stored(cls, "a b", c="new_name")` keeps the tag "c" for `new_name`.
"""

from collections.abc import Mapping
from typing import Any

from jswyft.likelihood import known
from jswyft.likelihood.autoregressive import Autoregressive
from jswyft.likelihood.census import Census
from jswyft.likelihood.compression import CompressedNormal, Compression
from jswyft.likelihood.fields import Field
from jswyft.likelihood.noise import Elements, NoiseDensity, ResidualDistribution
from jswyft.likelihood.statistics import Statistics
from jswyft.likelihood.summary import Summary
from jswyft.posterior.outliers import OutlierTest
from jswyft.ratio import Classifier, MixtureDensity, Network, Support, featurizers
from jswyft.ratio.scaling import Scaling
from jswyft.ratio.start import Conditioning, Linear


class Stored:
    """A class, and the attribute behind each tag."""

    def __init__(self, cls: type, tags: str = "", **renamed: str) -> None:
        self.cls, self._attributes = cls, {tag: tag for tag in tags.split()} | renamed

    def parts(self, value: Any) -> dict[str, Any]:
        """The attributes of `value`, by tag."""
        return {tag: getattr(value, name) for tag, name in self._attributes.items()}

    def build(self, parts: Mapping[str, Any], **others: Any) -> Any:
        """The inverse of `parts`. A tag that an older file lacks takes its default."""
        return self.cls(**{self._attributes[tag]: part for tag, part in parts.items()}, **others)


def tag_of(value: Any, table: Mapping[str, Stored]) -> str | None:
    """The tag of the class of `value`, if `table` has it."""
    return next((tag for tag, stored in table.items() if type(value) is stored.cls), None)


NETWORK = Stored(Network, "variables scalings linear wiring support summary")
RECORDS = {
    "Autoregressive": Stored(
        Autoregressive,
        "params order kind scaling ends active sees age slope std tilt integers iid "
        "upper atoms levels products strays growth",
        whole="is_integer",
    ),
    "Census": Stored(Census, "location scale knots ranks layers"),
    "CompressedNormal": Stored(CompressedNormal, "statistics compression"),
    "Compression": Stored(Compression, "location factor bend matrix"),
    "CorrelatedNormal": Stored(known.CorrelatedNormal, "index origin whitening"),
    "Elements": Stored(
        Elements,
        "index origin unit span log_innovation shape log lags whitening kinds limits",
        center="location",
        log_size="log_scale",
        memory="ar_coefficients",
        law="distribution",
    ),
    "Field": Stored(Field, "index location weight templates knots scores"),
    "IndependentNormal": Stored(known.IndependentNormal, "index unit tabulated"),
    "KnownDensity": Stored(
        known.KnownDensity, "elements sizes offset middle width", law="distribution"
    ),
    "Linear": Stored(Linear, "center factor whitening slope intercept"),
    "NoiseDensity": Stored(NoiseDensity, "parts middle width"),
    "PoissonCounts": Stored(known.PoissonCounts, "index"),
    "ResidualLaw": Stored(ResidualDistribution, "index shape", law="distribution"),
    "Scaling": Stored(Scaling, "knee center factor"),
    "Statistics": Stored(Statistics, "direct is_count fields catalogs start"),
    "Summary": Stored(Summary, "likelihood points axes observed worst"),
    "Support": Stored(Support, "low high step log_prior"),
    "Typical": Stored(OutlierTest, "anchors gain limits"),
    "UserFunction": Stored(known.UserFunction, "places floor forms"),
    "UserTerms": Stored(known.UserTerms, "log_prob observed unit observation kept level"),
    "Wiring": Stored(Conditioning, "target given mask decorrelate slope std reads gain"),
}
ESTIMATORS: dict[type, str] = {MixtureDensity: "mixture", Classifier: "paper"}
FEATURIZERS = {
    "Auto": Stored(featurizers.Auto),
    "Compress": Stored(featurizers.Compress, "features bands"),
    "Convolve": Stored(featurizers.Convolve, "features channels"),
    "Enrich": Stored(featurizers.Enrich, "features width"),
    "Flatten": Stored(featurizers.Flatten),
    "Trials": Stored(featurizers.Trials, "features width"),
}
