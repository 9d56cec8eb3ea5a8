# Writes framework.json: R's ridge and spline fits. From this folder: Rscript framework.R
library(survival)

tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100)
values <- function(f) {
  list(coef = unname(coef(f)), se = sqrt(diag(f$var)), se2 = sqrt(diag(f$var2)), df = f$df,
       loglik = f$loglik[2], aic = AIC(f), table = unname(summary(f)$coefficients))
}
# R's H is wrong for a ridge beside a spline, so no fit here has both.
mixed <- coxph(
  Surv(time, status) ~ trt + pspline(karno, theta = 0.7, nterm = 3) + prior + diagtime,
  veteran, control = tight
)
counting <- coxph(
  Surv(start, stop, event) ~ transplant + pspline(age, theta = 0.4, nterm = 4) + strata(surgery),
  heart, weights = 1 + id %% 3, ties = "breslow", control = tight
)
jsonlite::write_json(
  list(mixed = values(mixed), counting = values(counting)), "framework.json",
  digits = 12, auto_unbox = TRUE, na = "null"
)
