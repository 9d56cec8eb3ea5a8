# Rscript tests/reference/diagnose.R, from the project's root, writes diagnose.json.
library(survival)

# A span of 1/2 takes a whole number of the 228 rows.
null <- coxph(Surv(time, status) ~ sex, lung)
smooth <- lowess(lung$age, resid(null), f = 1 / 2, iter = 0, delta = 0)
smooth <- lapply(smooth, function(values) values[!duplicated(smooth$x)])

# Each row runs on its own cumulative hazard, from its start to its stop.
fit <- coxph(Surv(start, stop, event) ~ age + transplant + strata(surgery), heart, ties = "breslow")
entry <- predict(fit, transform(heart, stop = start, start = -1), type = "expected")
end <- entry + predict(fit, type = "expected")
curve <- survfit(Surv(entry, end, event) ~ 1, cbind(heart, entry, end)[end > entry + 1e-12, ])
seen <- curve$n.event > 0

jsonlite::write_json(
  list(lowess = smooth, cox_snell = list(x = curve$time[seen], y = curve$cumhaz[seen])),
  "tests/reference/diagnose.json", digits = 11
)
