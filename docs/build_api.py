"""Build api.md from the docstrings: `python docs/build_api.py`."""

import inspect
import re
import textwrap
from pathlib import Path

import jswyft as js

SECTION = re.compile(r"^(Args|Attributes|Returns|Example):\n((?: .*\n?|\n(?= ))+)", re.MULTILINE)
EXAMPLE = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)
ALSO = {"Round": js.inference.Round, "priors.Ellipsoid": js.priors.Ellipsoid}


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
    made_by_users = not inspect.isclass(value) or "Args:" in value.__doc__ or ">>>" in value.__doc__
    if made_by_users and value not in (js.Posterior, js.Marginal):
        yield f"`{name}{arguments(value)}`"
    yield markdown(inspect.cleandoc(value.__doc__))
    if inspect.isclass(value) and (lines := list(members(value))):
        yield "\n".join(lines)


def members(owner):
    for name, member in vars(owner).items():
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        own = inspect.isfunction(function) and function.__module__.startswith("jswyft")
        if own and function.__doc__ and not name.startswith("_"):
            call = "" if isinstance(member, property) else arguments(getattr(owner, name))
            yield f"- `.{name}{call}`: {' '.join(function.__doc__.split())}"


def build():
    public = {name: getattr(js, name) for name in js.__all__} | ALSO
    blocks = ["# Reference", "Built from the docstrings by `python docs/build_api.py`."]
    for name in sorted(public, key=lambda name: (inspect.ismodule(public[name]), name.lower())):
        blocks += entry(name, public[name])
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(build(), encoding="utf-8")
