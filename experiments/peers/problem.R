# The workload as arrays, for the R peers. problem.py states the priors.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[2]
seed <- as.integer(arguments[3])
model <- jsonlite::fromJSON(file.path(folder, "model.json"))
table <- read.csv(file.path(folder, "data.csv"))
x <- as.matrix(table[grep("^x", names(table))])
cluster <- match(table$id, unique(table$id))
typical_log_time <- mean(log(table$time[table$status == 1]))
log_time <- log(table$time) - typical_log_time
edges <- c(0, model$knots, Inf)
exposure <- sapply(seq_len(length(edges) - 1), function(k) {
  pmin(pmax(table$time - edges[k], 0), edges[k + 1] - edges[k])
})
piece <- findInterval(table$time, edges, left.open = TRUE)
is_weibull <- model$baseline == "weibull"
is_gamma <- model$frailty == "gamma"
cores <- min(4, parallel::detectCores())

# `chains` is a list of matrices, each (draw, parameter).
finish <- function(chains, seconds) {
  writeBin(unlist(lapply(chains, t), use.names = FALSE), file.path(folder, "draws.bin"))
  cat(sprintf('\n{"sample_seconds": %f}\n', seconds))
}
