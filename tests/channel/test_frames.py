from pathlib import Path

import numpy as np
import pytest
import yaml

import ofdmsim
from tests.setups import SMALL

RAY = {"delays_samples": [0, 7.5], "powers_db": [0, -9], "k_factors_db": [6, None]}


@pytest.mark.parametrize(
    "channel",
    [
        {"fading": "train", "track": "sfn", "speed_kmh": 500, "doppler_hz": 2000},
        {"fdT": 0.1, "profile": RAY, "correlation": "medium"},
    ],
)
def test_a_frames_file_gives_the_figures_of_a_run(cli, channel):
    scenario = SMALL | {
        "channel": channel | {"timing_offset_samples": 1.5},
        "cfo": {"value": 0.05, "linewidth_hz": 100, "ramp_hz_per_s": 1e6},
        "frame": {"symbols": 6, "training_symbols": 2},
        "receivers": {
            name: {"estimator": name, "detector": "lmmse"} for name in ("lmmse", "perfect")
        },
    }
    Path("link.yaml").write_text(yaml.safe_dump(scenario))
    assert cli("generate", "link.yaml", "-o", "frames.h5").status == 0
    assert cli("receive", "link.yaml", "frames.h5", "-o", "read.h5").status == 0
    read, ran = ofdmsim.load_results("read.h5"), ofdmsim.run("link.yaml", jobs=1)
    assert np.isfinite(ran["mse_channel"][0])
    for metric in ("ber", "mse_channel"):
        np.testing.assert_allclose(read[metric], ran[metric], rtol=1e-4)
