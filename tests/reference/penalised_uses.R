# Residuals, predictions and curves of penalised fits. Run from the project's root:
#   Rscript tests/reference/penalised_uses.R
library(survival)
control <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 200)
used <- function(formula, data, new, times) {
  fit <- coxph(as.formula(formula), data, control = control, model = TRUE)
  shown <- 1:6
  own <- !grepl("^(gamma|gauss)", names(coef(fit)))
  part <- function(type) unname(as.matrix(residuals(fit, type))[shown, own, drop = FALSE])
  # Curves come from the same design as plain columns, with the penalised estimate and variance.
  x <- unname(model.matrix(fit))
  plain <- coxph(fit$y ~ x, init = coef(fit), iter.max = 0)
  plain$var <- fit$var
  curves <- summary(survfit(plain, list(x = x[new, ])), times = times)
  change <- x[new[2], ] - x[new[1], ]
  list(
    formula = formula, rows = new - 1, times = times,
    martingale = unname(residuals(fit)[shown]), deviance = unname(residuals(fit, "deviance")[shown]),
    score = part("score"), dfbeta = part("dfbeta"), schoenfeld = part("schoenfeld"),
    survival = c(curves$surv), se = c(curves$std.err),
    contrast = c(sum(change * coef(fit)), sqrt(c(change %*% fit$var %*% change))),
    concordance = unname(fit$concordance[c("concordance", "std")])
  )
}
on_kidney <- function(terms) used(paste("Surv(time, status) ~", terms), kidney, c(3, 41), c(30, 200))
cases <- list(
  ridge = on_kidney("sex + ridge(age, frail, theta = 5)"),
  spline = on_kidney("sex + pspline(age, theta = 0.6)"),
  gamma = on_kidney("age + sex + frailty(id, theta = 0.5, sparse = FALSE)"),
  gaussian = on_kidney("age + sex + frailty(id, dist = 'gaussian', theta = 0.7, sparse = FALSE)")
)
jsonlite::write_json(cases, "tests/reference/penalised_uses.json", digits = 10, auto_unbox = TRUE)
