# From the project's root: Rscript tests/reference/grouped.R
suppressPackageStartupMessages(library(survival))

d <- transform(lung, k = ceiling(time / 120), died = status == 2, w = 1 + age %% 3)
d$entry <- pmin(d$age %% 4, d$k - 1)
long <- do.call(rbind, lapply(1:max(d$k), function(j) {
  transform(d[d$entry < j & j <= d$k, ], j = j, y = as.numeric(died & k == j))
}))
long$cell <- long$sex * 100 + long$j
long <- subset(long, ave(y, cell) > 0 & ave(y, cell) < 1 & !is.na(ph.ecog))

results <- sapply(c("cloglog", "logit"), simplify = FALSE, function(link) {
  fit <- function(start = NULL) {
    glm(y ~ 0 + factor(cell) + age + ph.ecog + offset(time %% 2 / 4), binomial(link), long,
        weights = w, start = start, control = list(epsilon = 1e-15, maxit = 200))
  }
  g <- fit(coef(fit(coef(fit()))))
  list(coef = unname(coef(g)), se = unname(sqrt(diag(vcov(g)))), loglik = -deviance(g) / 2)
})
jsonlite::write_json(results, "tests/reference/grouped.json", auto_unbox = TRUE, digits = 13)
