# R's answers for tt() terms. From the project's root: Rscript tests/reference/varying.R
library(survival)
d <- veteran
d$w <- 0.5 + (seq_len(nrow(d)) %% 7) / 4
d$id <- seq_len(nrow(d)) %% 40
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)
by_log <- function(x, t, ...) x * log(t + 20)
answers <- function(f) list(
  coef = unname(coef(f)), se = sqrt(diag(f$var)), loglik = f$loglik, score = c(f$score, f$rscore)
)
jsonlite::write_json(list(
  efron = answers(coxph(Surv(time, status) ~ trt + karno + tt(karno), d, tt = by_log, control = tight)),
  breslow = answers(coxph(
    Surv(time, status) ~ tt(age) + karno + strata(celltype), d, ties = "breslow",
    tt = function(x, t, ...) log(x + t / 365), control = tight
  )),
  clustered = answers(coxph(
    Surv(time, status) ~ karno + tt(karno), d, weights = w, cluster = id, tt = by_log, control = tight
  ))
), "tests/reference/varying.json", digits = 12, pretty = TRUE)
