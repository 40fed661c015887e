"""Samples Box-Cox models of the retinopathy data, and reports divergences and time.

    python experiments/box_cox_sampling.py [--powers 0.5 1] [--pieces 5] [--constraint truncate]

The model has gamma frailty, default priors, and Yin and Ibrahim's three covariates.
"""

import argparse
import time

import jfrail as jf

FORMULA = "Surv(futime, status) ~ untreated + adult + scale(age) + cluster(id)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--powers", type=float, nargs="+", default=[0.25, 0.5, 0.75, 1.0])
    parser.add_argument("--pieces", type=int, nargs="+", default=[1, 5])
    parser.add_argument("--constraint", choices=["clip", "truncate"], default="clip")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()

    eyes = jf.datasets.load("retinopathy")
    eyes = eyes.assign(untreated=1 - eyes["trt"], adult=(eyes["type"] == "adult").astype(int))
    print("| pieces | power | untreated | variance | divergences | least ESS | R-hat ", end="")
    print("| gradients | CPU seconds | seconds |\n" + "| --- " * 10 + "|")
    for pieces in options.pieces:
        for power in options.powers:
            cpu, wall = time.process_time(), time.perf_counter()
            fit = jf.fit(
                FORMULA,
                eyes,
                baseline=jf.baseline.Piecewise(knots=pieces - 1) if pieces > 1 else "exponential",
                link=jf.BoxCox(power, options.constraint),
                chains=options.chains,
                draws=options.draws,
            )
            summary = fit.summary()
            cells = [
                pieces,
                power,
                f"{summary.loc['coef[untreated]', 'mean']:.3g}",
                f"{summary.loc['frailty.variance', 'mean']:.2f}",
                fit.diagnostics.divergences,
                f"{summary['ess_bulk'].min():.0f}",
                f"{summary['r_hat'].max():.3f}",
                fit.diagnostics.gradient_evaluations,
                f"{time.process_time() - cpu:.0f}",
                f"{time.perf_counter() - wall:.0f}",
            ]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
