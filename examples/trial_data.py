"""A randomised trial of drinking days, with four visits and some dropout. It is all simulated."""

from pathlib import Path

import numpy as np
import pandas as pd


def write(path: str | Path, people: int = 240) -> None:
    rng = np.random.default_rng(2)
    who, month = np.repeat(np.arange(people), 4), np.tile([0, 3, 6, 12], people)
    treated, age = rng.permutation(people)[who] % 2 == 1, rng.integers(20, 66, people)[who]
    mu = 2.4 - 0.01 * age - 0.25 * (month > 0) - 0.6 * treated * (1 - np.exp(-month / 3))
    days = np.floor(np.exp(rng.normal(mu + rng.normal(0, 1, people)[who], 0.8))).clip(0, 30)
    days = np.where((days > 7) & (rng.random(len(who)) < 0.7), 5 * np.round(days / 5), days)
    data = pd.DataFrame({"id": [f"P{i + 1:03}" for i in who], "month": month, "age": age})
    data = data.assign(arm=np.where(treated, "treatment", "control"), days=days.astype(int))
    last = rng.choice([3, 6, 12], people, p=[0.05, 0.1, 0.85])
    data[month <= last[who]].to_csv(path, index=False)
