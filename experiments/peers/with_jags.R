# JAGS on one workload, with latent frailties and each row's likelihood in Poisson form.
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "problem.R"))
suppressMessages(library(rjags))

baseline <- if (is_weibull) "
  shape ~ dlnorm(0, 1)
  level ~ dnorm(-3 + shape * typical_log_time, 0.16)
  baseline <- c(exp(level - shape * typical_log_time), shape)
  for (j in 1:n) { cumulative[j] <- exp(level + shape * log_time[j]) }
  total ~ dpois(shape)
  zero ~ dpois(1000 - shape)
" else "
  for (k in 1:pieces) { baseline[k] ~ dlnorm(-3, 0.16) }
  cumulative <- exposure %*% baseline
  for (j in 1:n) { ratio[j] <- status[j] * log(baseline[piece[j]] / cumulative[j]) }
  zero ~ dpois(100 * n - sum(ratio))
"
frailty <- if (is_gamma) "dgamma(1 / spread, 1 / spread)" else "dlnorm(0, 1 / spread^2)"
# The Poisson form has the cumulative hazard where the hazard belongs; `zero` and `total` mend that.
text <- paste("model {
  for (k in 1:covariates) { coef[k] ~ dnorm(0, 0.16) }
  spread ~ dexp(1)
  for (i in 1:clusters) { w[i] ~", frailty, "}
  for (j in 1:n) { status[j] ~ dpois(w[cluster[j]] * cumulative[j] * exp(inprod(x[j, ], coef))) }",
  baseline, "}"
)
data <- list(
  n = nrow(x), covariates = ncol(x), clusters = model$clusters, x = x, cluster = cluster,
  status = table$status, zero = 0
)
data <- c(data, if (is_weibull) {
  list(log_time = log_time, typical_log_time = typical_log_time, total = sum(table$status))
} else {
  list(pieces = ncol(exposure), exposure = exposure, piece = piece)
})

chains <- parallel::mclapply(1:4, function(chain) {
  start <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 4 * seed + chain)
  sampler <- jags.model(textConnection(text), data, start, n.adapt = 0, quiet = TRUE)
  began <- proc.time()[["elapsed"]]
  adapt(sampler, 400, end.adaptation = TRUE, progress.bar = "none")
  names <- c("coef", "baseline", "spread")
  draws <- jags.samples(sampler, names, 1000, progress.bar = "none")
  columns <- lapply(names, function(name) t(matrix(draws[[name]], ncol = 1000)))
  list(draws = do.call(cbind, columns), seconds = proc.time()[["elapsed"]] - began)
}, mc.cores = cores)
finish(lapply(chains, `[[`, "draws"), sum(sapply(chains, `[[`, "seconds")) / cores)
