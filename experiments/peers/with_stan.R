# RStan on one workload, with a dense metric and the compiled model kept between runs.
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "problem.R"))
suppressMessages(library(rstan))

kept <- file.path(Sys.getenv("PEER_CACHE"), "model.rds")
if (!file.exists(kept)) {
  boost <- if (dir.exists(system.file("include", "boost", package = "BH"))) NULL else "/usr/include"
  saveRDS(stan_model(file.path(here, "marginal.stan"), boost_lib = boost), kept)
}
compiled <- readRDS(kept)

events <- as.vector(rowsum(table$status, cluster))
ranks <- seq_len(max(events)) - 1
# Gauss-Hermite nodes and weights, from the eigenvectors of the Jacobi matrix.
jacobi <- matrix(0, 24, 24)
jacobi[cbind(2:24, 1:23)] <- sqrt(1:23)
hermite <- eigen(jacobi, symmetric = TRUE)
data <- list(
  n = nrow(x), covariates = ncol(x), clusters = model$clusters, pieces = ncol(exposure),
  is_weibull = +is_weibull, is_gamma = +is_gamma, most = length(ranks), x = x,
  log_time = log_time, exposure = exposure, event_x = colSums(x * table$status),
  piece_events = tabulate(piece[table$status == 1], ncol(exposure)), events = events,
  ranks = ranks, more_than = sapply(ranks, function(k) sum(events > k)), nodes = hermite$values,
  log_weights = log(hermite$vectors[1, ]^2), typical_log_time = typical_log_time
)
fit <- sampling(
  compiled, data, chains = 4, cores = cores, warmup = 400, iter = 1400, seed = seed,
  init_r = 0.3, refresh = 0, control = list(metric = "dense_e")
)
draws <- as.array(fit, pars = c("coef", "baseline", "spread"))
# Stan's own clock leaves out R's start-up of each chain, which favours it.
finish(lapply(1:4, function(chain) draws[, chain, ]), sum(get_elapsed_time(fit)) / cores)
