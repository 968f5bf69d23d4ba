"""`ofdmsim schema`"""

import json


def schema() -> None:
    """Print a JSON Schema of scenario files, for editors."""
    from ofdmsim.scenario.json_schema import json_schema

    print(json.dumps(json_schema(), indent=1))
