# Rscript tests/reference/prediction.R > tests/reference/prediction.json
# Predictions with standard errors, for the first fitted rows and for the same rows as new data.
library(survival)
library(splines)
lung$w <- 1 + seq_len(nrow(lung)) %% 3
one <- function(formula, name, ties, weighted = FALSE) {
  d <- get(name)
  if (!weighted) d$w <- 1
  fit <- coxph(as.formula(formula), d, weights = w, ties = ties, model = TRUE, eps = 1e-11)
  ask <- function(type, ...) {
    found <- predict(fit, type = type, se.fit = TRUE, ...)
    lapply(list(estimate = found$fit, se = found$se.fit), function(x) unname(head(x, 6)))
  }
  kinds <- function(...) list(
    lp = ask("lp", reference = "zero", ...), terms = ask("terms", ...), expected = ask("expected", ...)
  )
  list(formula = formula, data = name, ties = ties, weighted = weighted,
       fitted = kinds(), new = kinds(newdata = head(d, 6)))
}
cat(jsonlite::toJSON(list(
  one("Surv(time, status) ~ ns(age, 2) + factor(sex)", "lung", "efron"),
  one("Surv(time, status) ~ age + ph.karno + strata(sex)", "lung", "breslow", TRUE),
  one("Surv(start, stop, event) ~ age * surgery + year", "heart", "efron")
), digits = 10, auto_unbox = TRUE), "\n")
