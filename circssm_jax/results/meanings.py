"""What each of a model's quantities is, in words."""

from collections.abc import Mapping, Sequence

from circssm_jax.model.specification import Model, scale_names

_OF_STEPS = {
    "intercept": "turn a step",
    "trend": "change in the turn",
    "cos": "pull toward a quarter turn",
    "sin": "push away from zero",
}
_OF_READINGS = {"intercept": "offset", "trend": "drift of the offset"}


def _term(term: str, evolves: bool, follows: bool) -> str:
    feature, _, carrier = term.rpartition("]")
    if evolves and follows:
        base = _OF_STEPS.get(carrier.lstrip("*") or "intercept", f"pull by {term}")
        return f"{base}, by {feature[1:]}" if feature else base
    if follows and term in _OF_READINGS:
        return _OF_READINGS[term]
    return term if term.startswith("step") else f"{'state' if evolves else 'reading'}'s {term} term"


def meanings_of(model: Model, first: str, terms: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Each coefficient's and scale's name in a posterior, to its meaning."""
    owners = [f"{channel.name}: " * bool(model.channels) for channel in model.readers(first)]
    meanings: dict[str, str] = {}
    for owner, (label, equation) in zip([*owners, ""], model.equations.items(), strict=True):
        evolves, follows = label == "g", equation.degree == 1
        noise = "step noise" if evolves else "reading noise"
        drift = "drifting pull" if evolves and follows else "process"
        scales = (noise, f"size of the {drift}", f"time scale of the {drift}", f"tails of {noise}")
        own = dict(zip(scale_names(label), scales, strict=True))
        own |= {
            f"beta_{label}[{i}]": _term(t, evolves, follows) for i, t in enumerate(terms[label])
        }
        meanings |= {name: owner + meaning for name, meaning in own.items()}
    return meanings
