"""Reading the particle steps' states of checkpoint format 1.

That format saved the fields of the sampler's memory, under names such as ``"block0.tries"``. They
become the record, and the tuning of version 1, that `steps.snapshots` describes. This file knows
only those two layouts, and imports nothing that could change.
"""

from typing import Any

Fields = dict[str, Any]


def upgrade_states(states: list[Fields] | None) -> list[Fields] | None:
    """Upgrade the states of a chain's step methods. Only a particle step's has changed."""
    for state in states or []:
        snapshot = state["fields"].get("snapshot")
        if isinstance(snapshot, dict) and {"plan", "chain", "warm_up"} <= snapshot.keys():
            state["fields"]["snapshot"] = _upgrade(snapshot)
    return states


def _upgrade(old: Fields) -> Fields:
    parts: dict[str, Fields] = {}
    for name, value in old["chain"].items():
        part, field = name.split(".")
        parts.setdefault(part, {})[field] = value
    state, filters = parts["state"], _numbered(parts, "filter")
    return {
        "position": state["position"],
        "noise": {
            "keys": state["key"],
            "buffers": state["side"],
            "stored_normals": [each["stored_normals"] for each in filters],
            "stored_uniforms": [each["stored_uniforms"] for each in filters],
            "effect_uniforms": state["uniforms"],
            "chosen_draws": state["chosen"],
        },
        "progress": {
            # An iteration of the search had one round or more.
            "warm_up_iterations": old["search"]["rounds"] + old["warm_up"]["iterations"],
            "draws": old["draws"],
            "draws_unmoved": old["still"],
        },
        # The density is computed again, so that it is that of this release's priors and filters.
        "tuning": {"version": 1, "learnt": _learnt(old, parts), "density": None},
    }


def _learnt(old: Fields, parts: dict[str, Fields]) -> Fields:
    plan = _pick(old["plan"], "proposal particles effect_draws surrogate iterations")
    learnt = {"plan": plan, "sweeps": old["warm_up"]["sweeps"]}
    if old["plan"]["searching"]:
        plan["effect_draws"] = 1
        arrays = _pick(old["search"], "steps gains") | {"effects": _group(parts["effects"])}
        search = {"rounds": old["search"]["rounds"], "unjittered": [], "arrays": arrays}
        return learnt | {"search": search, "window": None, "sampler": None}

    effects, blocks = parts.get("kept", parts["effects"]), _numbered(parts, "block")
    named = parts | {"effects": effects}
    names = [name for name in ("effects", "integrated", "observation") if name in named]
    groups = {name: named[name] for name in names if named[name]["centre"].size}
    sampler = {
        "blocks": [_block(*pair) for pair in zip(blocks, _numbered(parts, "mixture"), strict=True)],
        "subject_steps": _pick(effects, "weight tries gain"),
        "groups": {name: _group(group) for name, group in groups.items()},
        "region_fits": _numbered(parts, "start"),
    }
    watched = [group for group in (*groups.values(), *blocks) if group["centre"].size]
    window = None if old["draws"] else _window(old["warm_up"], watched)
    return learnt | {"search": None, "window": window, "sampler": sampler}


def _window(warm_up: Fields, groups: list[Fields]) -> Fields:
    return {
        "number": warm_up["window"],
        "done": warm_up["done"],
        "moments": [_pick(group, "is_robust mass sums products") for group in groups],
        "positions": warm_up["positions"],
        "history": {
            "values": warm_up["trace"],
            "sweeps": warm_up["trace_sweeps"],
            "iterations": warm_up["iterations"],
        },
    }


def _block(block: Fields, mixture: Fields) -> Fields:
    return _pick(block, "rate jumps") | {
        "group": _group(block),
        "steps": _pick(block, "weight tries gain"),
        "mixture": {"components": _group(mixture), "share": mixture["share"]},
    }


def _group(fields: Fields) -> Fields:
    return {"anchor": _pick(fields, "centre factor")}


def _pick(fields: Fields, names: str) -> Fields:
    return {name: fields[name] for name in names.split()}


def _numbered(parts: dict[str, Fields], stem: str) -> list[Fields]:
    count = sum(name.rstrip("0123456789") == stem for name in parts)
    return [parts[f"{stem}{number}"] for number in range(count)]
