"""A scenario as YAML again, with its defaults written out."""

from typing import Any

import yaml

from ofdmsim.scenario.yaml_reader import typed_scalar


def write_yaml(points: list[dict[str, Any]], **sections: Any) -> str:
    """What all the points' settings share, followed by `sections`."""
    data = _shared(points) | sections
    return yaml.dump(
        data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def _shared(mappings: list[dict[str, Any]]) -> dict[str, Any]:
    shared = {}
    for key, first in mappings[0].items():
        values = [mapping.get(key) for mapping in mappings]
        if all(isinstance(value, dict) for value in values):
            shared[key] = _shared([mapping[key] for mapping in mappings])
        elif all(key in mapping and mapping[key] == first for mapping in mappings):
            shared[key] = first
    return shared


class _Dumper(yaml.SafeDumper):
    """Also quotes text that only YAML 1.2 would take for a number, such as `1e3`."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        style = None if isinstance(typed_scalar(text), str) else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)
