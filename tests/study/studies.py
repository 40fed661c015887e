"""One small study, so that the tests share their compilations."""

PARAMS = {"coef": [0.5], "baseline.rate": 0.5, "frailty.variance": 0.8}
SCENARIO = {
    "clusters": 32,
    "covariates": {"x": [0, 1]},
    "baseline": "exponential",
    "censoring": 3,
    "params": PARAMS,
}
STUDY = {"replicates": 6, "seed": 1, "min_ess": 100, "scenarios": {"pairs": SCENARIO}}
