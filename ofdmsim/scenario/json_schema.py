"""A JSON Schema of scenario files, for editors, made from the models that validate them."""

from typing import Any

from ofdmsim.channel.profiles import standard_profiles
from ofdmsim.receivers.build import NO_DETECTOR
from ofdmsim.receivers.registry import DETECTORS, ESTIMATORS
from ofdmsim.scenario.schema import Settings

_PLUG_IN = {"type": "string", "pattern": ":"}


def json_schema() -> dict[str, Any]:
    schema = Settings.model_json_schema()
    del schema["required"]  # `extends` or `sweep` may supply any section
    definitions = schema["$defs"]
    receiver = definitions["ReceiverSection"]
    for registry, extra in ((ESTIMATORS, []), (DETECTORS, [NO_DETECTOR])):
        methods = registry.built_in()
        key = receiver["properties"][registry.kind]
        key.pop("type", None)
        key["anyOf"] = [{"enum": [*methods, *extra]}, _PLUG_IN]
        for name, method in methods.items():
            own = method.model_json_schema()
            definitions |= own.get("$defs", {})
            chosen = {"properties": {registry.kind: {"const": name}}}
            if name != key.get("default"):
                chosen["required"] = [registry.kind]  # type: ignore[assignment]
            rule = {"if": chosen, "then": {"properties": own["properties"]}}
            receiver.setdefault("allOf", []).append(rule)
    definitions["ChannelSection"]["properties"]["profile"]["anyOf"][0]["enum"] = [
        *standard_profiles()
    ]
    lists = [(definitions["PlotSection"], key) for key in ("y", "receivers", "average", "best_of")]
    for section, key in [*lists, (definitions["TrialsSection"], "best_of"), (schema, "metrics")]:
        keys = section["properties"]  # one name may stand for a list
        keys[key] = {"anyOf": [keys[key], {"type": "string"}]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, "title": "ofdmsim"}
