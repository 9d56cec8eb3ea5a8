# Writes variance.json: R's residuals and robust variances. From this folder: Rscript variance.R
library(survival)

model <- function(data, formula, ties = "efron", weighted = FALSE, cluster = NULL) {
  d <- getExportedValue("survival", data)
  d$.w <- if (weighted) 0.4 + (seq_len(nrow(d)) %% 5) / 3 else 1
  d$.unit <- if (is.null(cluster)) seq_len(nrow(d)) else d[[cluster]]
  d$.group <- seq_len(nrow(d)) %% 7
  f <- coxph(as.formula(formula), d, ties = ties, weights = .w, cluster = .unit, model = TRUE,
             control = coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100))
  thin <- function(r) { r <- unname(as.matrix(r)); r[seq(1, nrow(r), 13), , drop = FALSE] }
  kinds <- c(martingale = "martingale", deviance = "deviance", score = "score", dfbeta = "dfbeta",
             dfbetas = "dfbetas", schoenfeld = "schoenfeld", scaled_schoenfeld = "scaledsch",
             partial = "partial")
  summed <- function(k) unname(as.matrix(resid(f, k, collapse = d$.group)))
  list(data = data, formula = formula, ties = ties, weighted = weighted, cluster = cluster,
       cov = unname(f$var), model_cov = unname(f$naive.var), wald = unname(f$wald.test),
       robust_score = drop(f$rscore), residuals = lapply(kinds, function(k) thin(resid(f, k))),
       summed = lapply(kinds[c("martingale", "score", "dfbeta", "dfbetas")], summed),
       expected = thin(predict(f, d, type = "expected")))
}

models <- list(
  veteran = model("veteran", "Surv(time, status) ~ celltype + karno + trt"),
  veteran_weights = model("veteran", "Surv(time, status) ~ karno + age + strata(celltype)",
                          weighted = TRUE, cluster = "diagtime"),
  cgd = model("cgd", "Surv(tstart, tstop, status) ~ treat + age", cluster = "id"),
  cgd_weights = model("cgd", "Surv(tstart, tstop, status) ~ treat + age + strata(sex)", "breslow",
                      weighted = TRUE, cluster = "id")
)
writeLines(jsonlite::toJSON(models, digits = I(11), auto_unbox = TRUE, null = "null"), "variance.json")
