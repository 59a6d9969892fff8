"""The command line that the sampling examples share."""

import argparse
from typing import Any


def sampler_options(description: str | None) -> dict[str, Any]:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=1000, help="and as many tuning steps")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    draws = arguments.draws
    return {
        "draws": draws,
        "tune": draws,
        "chains": arguments.chains,
        "random_seed": arguments.seed,
    }
