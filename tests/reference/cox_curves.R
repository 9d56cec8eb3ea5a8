# Curves from Cox fits. From this folder: Rscript cox_curves.R
library(survival)

tight <- coxph.control(eps = 1e-11, iter.max = 50)
d <- veteran
i <- seq_len(nrow(d)) - 1
d$month <- ceiling(d$time / 30)
d$entry <- pmin(i %% 3, d$month - 1)
d$w <- 0.5 + (i %% 4) / 2
d$o <- d$diagtime / 50
d$treated <- d$trt - 1
d$centre <- i %% 25
new <- data.frame(karno = c(40, 80), treated = 1:0, o = c(0.1, 0.3), prior = c(10, 0))

fits <- list(
  plain = coxph(Surv(month, status) ~ karno + treated, d, control = tight),
  weighted = coxph(Surv(month, status) ~ karno + treated + offset(o), d, weights = w, control = tight),
  delayed = coxph(Surv(entry, month, status) ~ karno + treated + strata(prior), d, weights = w,
                  cluster = centre, control = tight)
)
types <- list(breslow = c(2, 1), efron = c(2, 2), "kalbfleisch-prentice" = c(1, 1))
values <- lapply(fits, function(fit) lapply(types, function(type) {
  s <- summary(survfit(fit, new, stype = type[1], ctype = type[2]), times = c(1, 3, 6, 12))
  lapply(list(survival = s$surv, se = s$std.err, lower = s$lower, upper = s$upper, cumhaz = s$cumhaz), c)
}))
jsonlite::write_json(values, "cox_curves.json", digits = 10)
