# Rscript tests/reference/frailty.R > tests/reference/frailty.json
# Frailty fits at a given theta, where R's iteration can be run to the end.
library(survival)
control <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 500)
one <- function(terms) {
  formula <- paste("Surv(time, status) ~", terms)
  fit <- coxph(as.formula(formula), kidney, control = control)
  own <- 1:2
  sparse <- !is.null(fit$frail)
  list(
    formula = formula, coef = coef(fit)[own], se = sqrt(diag(fit$var))[own],
    se2 = sqrt(diag(fit$var2))[own], df = fit$df, loglik = fit$loglik[2],
    frailties = if (sparse) fit$frail else coef(fit)[-own],
    variances = if (sparse) fit$fvar else diag(fit$var)[-own],
    wald = tail(summary(fit)$coefficients[, "Chisq"], 1),
    integrated = c(fit$history[[length(fit$history)]]$c.loglik, NA)[1]
  )
}
fits <- lapply(c(
  "age + sex + frailty(id, theta = 0.7, sparse = FALSE)",
  "age + sex + frailty(id, theta = 0.7, sparse = TRUE)",
  "age + sex + frailty(id, dist = 'gaussian', theta = 0.3, sparse = FALSE)",
  "age + sex + frailty(id, dist = 'gaussian', theta = 0.3, sparse = TRUE)",
  "ridge(age, sex, theta = 5) + frailty(id, theta = 0.5, sparse = FALSE)"
), one)
cat(jsonlite::toJSON(fits, digits = 9, auto_unbox = TRUE, na = "null"), "\n")
