"""Build api.md from the docstrings: `python docs/build_api.py`."""

import inspect
import re
import textwrap
from pathlib import Path

import jswyft as js

SECTION = re.compile(r"^(Args|Attributes|Returns|Example):\n((?: .*\n?|\n(?= ))+)", re.MULTILINE)
EXAMPLE = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)
ALSO = {
    "AskedPoints": js.cache.asked.AskedPoints,
    "Method": js.inference.Method,
    "ObservedLikelihood": js.strategies.observed.ObservedLikelihood,
    "Pairs": js.likelihood.learner.Pairs,
    "Task": js.likelihood.learner.Task,
    "Round": js.inference.Round,
    "priors.Ellipsoid": js.priors.Ellipsoid,
}
# The public methods and properties. Once released, each is promised; all others may change.
MEMBERS = {
    "Cache": "open path structure columns layers version points check",
    "Catalog": "",
    "CommandSimulator": "output_structure",
    "Coverage": "observed band histogram verdicts verdict",
    "Learner": "refuses fit",
    "Marginal": "sample log_prob log_ratio mean std median mode quantile interval",
    "Noise": "normal poisson of sample log_prob",
    "ObservedLikelihood": "log_prob",
    "Posterior": "names marginals intervals given valid_for doubts verdict mean std median "
    "quantile interval network tabulate profiles",
    "priors.Ellipsoid": "log_volume holds to_data from_data digest",
    "Region": "columns log_mass mass acceptance intervals box restrict within contains covers "
    "sample check_resolution draw_matrix transform chart to_data from_data",
    "Round": "rows",
    "Simulator": "output_structure",
    "State": "done method used params observation",
    "SurrogateLikelihood": "log_prob sample",
    "Verdict": "ok",
    "ratio.Estimator": "init density loss",
    "ratio.Grid": "log_prob cdf sample",
    "ratio.Mixture": "log_prob cdf sample",
    "ratio.Network": "features density",
    "ratio.Support": "flat nodes",
    "ratio.Table": "of split fitting take filled pools",
}


def markdown(docstring):
    def section(match):
        body = textwrap.dedent(match[2]).strip()
        if match[1] in ("Args", "Attributes"):
            items = re.split(r"\n(?=\S)", body)
            body = "\n".join(
                "- `{}`: {}".format(*" ".join(x.split()).split(": ", 1)) for x in items
            )
        return f"{body}\n" if match[1] == "Example" else f"*{match[1]}*\n\n{body}\n"

    return EXAMPLE.sub(r"```pycon\n\g<0>\n```", SECTION.sub(section, docstring)).strip()


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    kept = [
        p for p in parameters if p.name not in ("self", "parent", "name") or p.default is p.empty
    ]
    plain = [p.replace(annotation=p.empty) for p in kept if p.name != "self"]
    return str(inspect.Signature(plain))


def entry(name, value):
    yield f"## js.{name}"
    if inspect.ismodule(value):
        yield markdown(value.__doc__)
        for member in value.__all__:
            yield from entry(f"{name}.{member}", getattr(value, member))
        return
    if "." in name and getattr(js, value.__name__, None) is value:
        yield f"The same as [`js.{value.__name__}`](#js{value.__name__.lower()})."
        return
    made_by_users = not inspect.isclass(value) or "Args:" in value.__doc__ or ">>>" in value.__doc__
    if made_by_users and value not in (js.Posterior, js.Marginal):
        yield f"`{name}{arguments(value)}`"
    yield markdown(inspect.cleandoc(value.__doc__))
    if name in MEMBERS:
        yield "\n".join(member_line(value, member) for member in MEMBERS[name].split())


def member_line(owner, name):
    member = getattr(owner, name)
    if isinstance(member, property):
        return f"- `.{name}`: {' '.join(member.__doc__.split())}"
    text = member.__doc__ if member.__name__ == name else f"The same as `.{member.__name__}`."
    return f"- `.{name}{arguments(member)}`: {' '.join(text.split())}"


def build():
    public = {name: getattr(js, name) for name in js.__all__} | ALSO
    blocks = ["# Reference", "Built from the docstrings by `python docs/build_api.py`."]
    for name in sorted(public, key=lambda name: (inspect.ismodule(public[name]), name.lower())):
        blocks += entry(name, public[name])
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(build(), encoding="utf-8")
