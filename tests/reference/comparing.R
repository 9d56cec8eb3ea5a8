# Writes comparing.json: R's likelihood-ratio tables. From this folder: Rscript comparing.R
library(survival)

tight <- coxph.control(eps = 1e-11, iter.max = 100)
tables <- function(data, formula, ties) {
  d <- getExportedValue("survival", data)
  d <- d[complete.cases(d[all.vars(as.formula(formula))]), ]
  fit <- do.call(coxph, list(as.formula(formula), data = d, ties = ties, control = tight))
  added <- anova(fit)[-1, ]
  dropped <- drop1(fit, test = "Chisq")[-1, ]
  dropped <- dropped[!startsWith(rownames(dropped), "strata"), ]
  list(data = data, formula = formula, ties = ties,
       anova = list(term = rownames(added), loglik = added[[1]], statistic = added[[2]],
                    df = added[[3]], p = added[[4]]),
       drop1 = list(term = rownames(dropped), df = dropped[[1]], aic = dropped[[2]],
                    statistic = dropped[[3]], p = dropped[[4]]))
}

jsonlite::write_json(list(
  tables("veteran", "Surv(time, status) ~ age + celltype + karno * prior", "efron"),
  tables("lung", "Surv(time, status) ~ sex + pat.karno + wt.loss", "breslow"),
  tables("heart", "Surv(start, stop, event) ~ age + year + transplant", "efron")
), "comparing.json", digits = 12, auto_unbox = TRUE)
