# Writes curves.json: R's curves without a model. From this folder: Rscript curves.R
library(survival)

curves <- function(data, formula, estimator = "kaplan-meier", conf_type = "log", weights = "none",
                   cluster = NULL, id = NULL) {
  d <- getExportedValue("survival", data)
  k <- seq_len(nrow(d)) %% 5
  d$w <- switch(weights, none = 1, whole = 1 + k, fractional = 0.4 + k / 3)
  call <- list(as.formula(formula), data = d, weights = d$w, conf.type = conf_type,
               stype = 1 + (estimator != "kaplan-meier"),
               ctype = 1 + (estimator == "fleming-harrington"))
  if (!is.null(cluster)) call$cluster <- d[[cluster]]
  if (!is.null(id)) call <- c(call, list(id = d[[id]], robust = TRUE))
  f <- do.call(survfit, call)
  robust <- weights == "fractional" || !is.null(cluster) || !is.null(id)
  table <- data.frame(time = f$time, n_risk = f$n.risk, n_event = f$n.event, n_censor = f$n.censor,
                      survival = f$surv, se = summary(f, censored = TRUE)$std.err, lower = f$lower,
                      upper = f$upper, cumhaz = f$cumhaz, cumhaz_se = f$std.chaz)
  # Version 3.5-3 gives the robust error of the hazard as that of exp(-hazard).
  if (robust && estimator == "nelson-aalen") table[c("se", "lower", "upper")] <- NULL
  rows <- unique(c(seq(1, nrow(table), 17), nrow(table)))
  tau <- 0.6 * max(f$time)
  means <- rbind(summary(f, rmean = tau)$table)
  quartiles <- lapply(quantile(f, c(0.25, 0.5)), function(q) c(t(q)))
  list(data = data, formula = formula, weights = weights, size = nrow(table), rows = rows - 1,
       options = list(estimator = estimator, conf_type = conf_type, cluster = cluster, id = id),
       table = as.list(table[rows, ]), tau = tau, mean = unname(means[, "rmean"]),
       mean_se = if (!robust) unname(means[, "se(rmean)"]),  # R's ignores clusters
       quantiles = if (!is.null(table$se)) quartiles)
}

cases <- list(
  curves("lung", "Surv(time, status) ~ sex"),
  curves("aml", "Surv(time, status) ~ strata(x)", conf_type = "plain"),
  curves("veteran", "Surv(time, status) ~ trt + prior", conf_type = "log-log", weights = "whole"),
  curves("veteran", "Surv(time, status) ~ trt", conf_type = "logit", weights = "fractional"),
  curves("veteran", "Surv(time, status) ~ 1", "nelson-aalen"),
  curves("mgus2", "Surv(futime, death) ~ sex", "fleming-harrington", weights = "whole"),
  curves("heart", "Surv(start, stop, event) ~ surgery"),
  curves("diabetic", "Surv(time, status) ~ trt", cluster = "id"),
  curves("rats", "Surv(time, status) ~ 1", "fleming-harrington", weights = "fractional",
         cluster = "litter"),
  # One curve: with an id, version 3.5-3 miscounts the censorings of every curve but the first.
  curves("cgd", "Surv(tstart, tstop, status) ~ 1", "nelson-aalen", id = "id")
)
writeLines(jsonlite::toJSON(cases, digits = I(12), auto_unbox = TRUE, null = "null", na = "null"),
           "curves.json")
