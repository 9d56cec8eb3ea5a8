# From the project's root: Rscript tests/reference/selection.R
# Writes selection.json, and the data of the published example. Needs KMsurv and jsonlite.
suppressPackageStartupMessages(library(survival))

data(bmt, package = "KMsurv")
columns <- c("group", "t2", "d2", paste0("z", 1:10))
write.csv(bmt[columns], "tests/data/bmt.csv", row.names = FALSE, quote = FALSE)

# step() from the empty model and from the full one, by AIC and by BIC.
full <- Surv(time, status) ~ trt * celltype + karno * prior + diagtime + age
path <- function(start, direction, k) {
  steps <- step(coxph(start, veteran), full, direction = direction, k = k, trace = 0)$anova
  list(moves = I(as.character(steps$Step)[-1]), criterion = I(steps$AIC[-1]))
}
prices <- list(aic = 2, bic = log(sum(veteran$status)))
paths <- lapply(prices, function(k) {
  list(both = path(Surv(time, status) ~ 1, "both", k), backward = path(full, "backward", k))
})
jsonlite::write_json(paths, "tests/reference/selection.json", auto_unbox = TRUE, digits = 13)
