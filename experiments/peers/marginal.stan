// The frailty integrated out by hand. Clusters are of one size, and in order.
data {
  int n; int covariates; int clusters; int pieces; int is_weibull; int is_gamma; int most;
  matrix[n, covariates] x;
  vector[n] log_time;
  matrix[n, pieces] exposure;
  vector[covariates] event_x;
  vector[pieces] piece_events;
  vector[clusters] events;
  vector[most] ranks;
  vector[most] more_than;
  vector[24] nodes;
  vector[24] log_weights;
  real typical_log_time;
}
transformed data {
  row_vector[n / clusters] ones = rep_row_vector(1, n / clusters);
  real total_events = sum(events);
}
parameters {
  vector[covariates] coef;
  vector[is_weibull ? 2 : pieces] level;
  real<lower=0> spread;
}
model {
  vector[n] cumulative;
  vector[clusters] s;
  coef ~ normal(0, 2.5);
  spread ~ exponential(1);
  if (is_weibull) {
    real shape = exp(level[2]);
    target += normal_lpdf(level[1] | -3 + shape * typical_log_time, 2.5) - square(level[2]) / 2;
    cumulative = exp(level[1] + shape * log_time + x * coef);
    target += total_events * (level[1] + level[2]);
  } else {
    level ~ normal(-3, 2.5);
    cumulative = (exposure * exp(level)) .* exp(x * coef);
    target += dot_product(piece_events, level);
  }
  s = (ones * to_matrix(cumulative, n / clusters, clusters))';
  target += dot_product(event_x, coef);
  if (is_gamma) {
    target += dot_product(more_than, log1p(ranks * spread));
    target += -dot_product(1 / spread + events, log1p(spread * s));
  } else {
    vector[24] log_w = spread * nodes;
    vector[24] w = exp(log_w);
    for (i in 1:clusters) target += log_sum_exp(log_weights + events[i] * log_w - s[i] * w);
  }
}
generated quantities {
  vector[is_weibull ? 2 : pieces] baseline = exp(level);
  if (is_weibull) baseline[1] = exp(level[1] - baseline[2] * typical_log_time);
}
