# Writes proportional.json: R's cox.zph. From this folder: Rscript proportional.R
library(survival)

model <- function(data, formula, ties = "efron", weighted = FALSE) {
  d <- getExportedValue("survival", data)
  d$.w <- if (weighted) 0.4 + (seq_len(nrow(d)) %% 5) / 3 else 1
  f <- coxph(as.formula(formula), d, ties = ties, weights = .w, model = TRUE,
             control = coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100))
  tables <- function(terms) {
    sapply(c("km", "rank", "log", "identity"), simplify = FALSE,
           function(scale) unname(cox.zph(f, scale, terms = terms)$table))
  }
  list(data = data, formula = formula, ties = ties, weighted = weighted,
       term = tables(TRUE), coef = tables(FALSE),
       late = unname(cox.zph(f, function(t) 1 * (t > median(t)))$table))
}

models <- list(
  veteran = model("veteran", "Surv(time, status) ~ trt + celltype + karno + age"),
  lung_strata = model("lung", "Surv(time, status) ~ age + ph.karno + strata(sex)", "breslow"),
  lung_weights = model("lung", "Surv(time, status) ~ age + sex + wt.loss", weighted = TRUE),
  heart = model("heart", "Surv(start, stop, event) ~ age + surgery + transplant")
)
writeLines(jsonlite::toJSON(models, digits = I(10), auto_unbox = TRUE), "proportional.json")
