"""How often the whole-curve test rejects a true null, with untied times and unequal arms.

python examples/unequal_arms.py [samples]
"""

import sys
import warnings

import numpy as np
import pandas as pd

from plogit_sm import PooledLogit


def rejections(share: float, seed: int, n: int = 1000) -> dict[str, bool]:
    rng = np.random.default_rng(seed)
    time, treated = rng.exponential(4, n), 1 * (rng.random(n) < share)
    data = pd.DataFrame({"time": np.minimum(time, 1), "event": time < 1, "treated": treated})
    res = PooledLogit.from_formula("time ~ 1", data, status="event", by="treated").fit()
    curve = res.risk_difference("treated")
    later = res.risk_difference("treated", times=curve.supported_times)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        rejected = curve.test().pvalue < 0.05
    return {
        "all times": rejected,
        "all times, without a warning": rejected and not warned,
        "supported times": later.test().pvalue < 0.05,
    }


samples = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
print(f"Percent rejected at the 5% level, in {samples:,} samples of 1,000 people")
rates = {
    f"{share:.0%} treated": pd.DataFrame(
        [rejections(share, seed) for seed in range(samples)]
    ).mean()
    for share in (0.5, 0.2)
}
print((100 * pd.DataFrame(rates)).round(1))
