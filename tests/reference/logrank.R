# From the project's root: Rscript tests/reference/logrank.R
suppressPackageStartupMessages(library(survival))

cases <- list(
  list("lung", "Surv(time, status) ~ ph.ecog", 0),
  list("lung", "Surv(time, status) ~ sex + ph.ecog", 1),
  list("lung", "Surv(time, status) ~ sex + strata(inst)", 0.5),
  list("aml", "Surv(time, status) ~ x", -1),
  list("rats", "Surv(time, status) ~ rx + strata(litter)", 0),
  list("colon", "Surv(time, status) ~ extent + strata(etype, sex)", 2)
)
results <- lapply(cases, function(case) {
  test <- survdiff(as.formula(case[[2]]), get(case[[1]]), rho = case[[3]])
  list(
    data = case[[1]], formula = case[[2]], rho = case[[3]], statistic = test$chisq,
    p = test$pvalue, n = as.vector(test$n), observed = rowSums(as.matrix(test$obs)),
    expected = rowSums(as.matrix(test$exp)), cov = test$var
  )
})
jsonlite::write_json(results, "tests/reference/logrank.json", auto_unbox = TRUE, digits = 13)
