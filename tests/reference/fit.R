# Writes fit.json: R's answers on the bundled data. From this folder: Rscript fit.R
library(survival)
library(splines)

model <- function(data, formula, ties = "efron", weights = NULL) {
  d <- getExportedValue("survival", data)
  d$.w <- if (is.null(weights)) 1 else d[[weights]]
  f <- coxph(as.formula(formula), d, ties = ties, weights = .w, robust = FALSE, x = TRUE,
             control = coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100))
  s <- summary(f, conf.int = 0.9)
  tests <- rbind(s$logtest, s$waldtest, s$sctest)
  tests[2, 1] <- f$wald.test  # summary() rounds this one
  # predict() centres; the differences from the first row do not depend on that.
  lp <- f$linear.predictors
  list(data = data, formula = formula, ties = ties, weights = weights,
       coef = I(unname(coef(f))), cov = unname(f$var), loglik = f$loglik,
       counts = c(f$n, f$nevent, length(f$na.action)), tests = unname(tests),
       p = I(unname(s$coefficients[, "Pr(>|z|)"])),
       ratio_limits_90 = unname(s$conf.int[, 3:4, drop = FALSE]),
       aic = AIC(f), bic = BIC(f), lp_from_first = unname(lp[2:8] - lp[1]))
}

models <- list(
  lung = model("lung", "Surv(time, status) ~ sex + ph.karno + wt.loss"),
  lung_breslow = model("lung", "Surv(time, status) ~ sex * age + strata(inst)", "breslow"),
  lung_offset = model("lung", "Surv(time, status) ~ sex + ph.ecog + offset(age / 50)"),
  veteran = model("veteran", "Surv(time, status) ~ celltype * trt + I(karno^2)"),
  veteran_weights = model("veteran", "Surv(time, status) ~ karno + prior", weights = "trt"),
  pbc = model("pbc", "Surv(time, status > 0) ~ log(bili) + sex + factor(stage) + sqrt(copper)"),
  ovarian = model("ovarian", "Surv(futime, fustat) ~ age"),
  heart = model("heart", "Surv(start, stop, event) ~ year * transplant + age"),
  cgd = model("cgd", "Surv(tstart, tstop, status) ~ treat + inherit + age + strata(hos.cat)"),
  rats = model("rats", "Surv(time, status) ~ rx + strata(litter)", "breslow")
)
lines <- vapply(models, jsonlite::toJSON, "", auto_unbox = TRUE, digits = I(13), null = "null")
writeLines(c("{", paste0('"', names(models), '": ', lines, collapse = ",\n"), "}"), "fit.json")
