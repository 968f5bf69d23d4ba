"""`ofdmsim list`"""

import inspect
import json
from typing import Literal, get_args, get_origin

from ofdmsim.cli.tables import print_entry


def listing() -> None:
    """List the methods with their options, profiles and examples."""
    from ofdmsim.bounds.interface import BOUNDS
    from ofdmsim.channel.profiles import standard_profiles
    from ofdmsim.receivers.registry import DETECTORS, ESTIMATORS
    from ofdmsim.scenario.examples import examples_folder, summary

    for registry in (ESTIMATORS, DETECTORS, BOUNDS):
        print(f"{registry.kind.capitalize()}s")
        for name, method in registry.built_in().items():
            detector = getattr(method, "default_detector", None)
            purpose = (inspect.getdoc(method) or "").partition("\n")[0]
            purpose += f" Detector without a code: {detector}." if detector else ""
            print_entry(f"  {name}", purpose, 21)
            for key, field in getattr(method, "model_fields", {}).items():
                default = json.dumps(field.get_default(call_default_factory=True)).strip('"')
                choices = (
                    get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
                )
                offered = f" One of {', '.join(map(str, choices))}." if choices else ""
                print_entry(f"      {key}: {default}", f"{field.description or ''}{offered}", 34)
        print()
    print("Profiles")
    for name, table in standard_profiles().items():
        scaled = "; takes delay_spread_ns" if "delays_scaled" in table else ""
        print_entry(f"  {name}", f"{table['title']} ({len(table['powers_db'])}-path{scaled})", 25)
    print("\nExamples (`ofdmsim init` copies them, and the papers' figures)")
    for path in sorted(examples_folder().glob("*.yaml")):
        print_entry(f"  {path.name}", summary(path), 26)
