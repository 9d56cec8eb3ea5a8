# Writes design.json: the design matrices of R's coxph() on made-up rows.
# From this folder: Rscript design.R
library(survival)
library(splines)

set.seed(7)
rows <- function(n, spread) data.frame(
  time = sample(50, n, TRUE), status = rbinom(n, 1, 0.7),
  x = round(rnorm(n, 5, spread), 2), z = round(runif(n, 1, 9), 1), k = sample(3, n, TRUE),
  a = sample(c("p", "q", "r"), n, TRUE), b = sample(c("u", "v"), n, TRUE),
  flag = runif(n) < 0.5, w.t = sample(c(0.5, 1, 2), n, TRUE))
d <- rows(60, 1)
new <- rows(4, 1)
new$x <- c(-1, 4.5, 5.2, 11)  # two lie beyond the boundary knots

right_sides <- c(
  ".", ". - a - z + log(z)", "x + a - 1", "0 + a + b", "a * b", "a:b", "b:a + a", "a:x", "x + a:x",
  "x:z + x:a", "a:b + a:flag", "a * b * x", "a * b * flag - a:b", "(x + z + a)^2", "(x + a + b)^3",
  "(x + z):(a + b)", "a/x", "a/b", "(a + b)/x", "a + x %in% a", "x - x + z + x", "z:x + x",
  "x + (z - x)", "flag:x", "(x + z)**2", "x * strata(k)", "x:strata(k)", "x * strata(a)",
  "a * strata(k)", "a:strata(k) + strata(k)", "x * strata(k, w.t)", "x + strata(k) + strata(b)",
  "x + offset(z/10) + offset(log(w.t))", "x + cluster(k)",
  "I(-x^2) + I(2^-z) + I(2^w.t^2) + I(x - z - k) + I(x/z/k) + I(-x %% 3) + I(x %/% 2 * 1e-3)",
  "I(x > 5 & z < 4 | k == 2) + I(!x > 5) + I(a == 'q') + I(a %in% c('p', 'r')) + I(k %in% 2:3)",
  "log(z, 2) + log2(z) + log10(z) + log1p(z) + exp(w.t) + sqrt(z) + abs(x - 5)",
  "pmin(x, z, 5) + pmax(x, 5) + ifelse(flag, x, -z) + ifelse(x > 5, 'hi', 'lo') + as.numeric(flag)",
  "factor(k) + as.factor(w.t) + factor(a, levels = c('r', 'p', 'q'))",
  "factor(k, labels = c('c', 'b', 'a')) + relevel(factor(a), ref = 'q') + as.numeric(factor(a))",
  "cut(z, c(0, 3, 6, 10)) + cut(z, c(0, 4.5, 9), right = FALSE, include.lowest = TRUE)",
  "cut(z, c(0, 5, Inf), labels = c('low', 'high')) + cut(z, c(0, 2, 5, 9), labels = FALSE)",
  "scale(x) + scale(z, center = FALSE) + scale(k, scale = FALSE)",
  "ns(x, df = 4)", "ns(x, 1)", "ns(x, 2, intercept = TRUE)", "ns(x, 3, Boundary.knots = c(4, 6))",
  "ns(x, knots = c(4.5, 5.5)) * b", "bs(x)", "bs(x, df = 6)", "bs(x, degree = 1, knots = 5)",
  "bs(x, df = 5, degree = 2, intercept = TRUE)", "poly(x, 4)", "poly(x, 1) + poly(z, 2):a",
  "poly(x, degree = 3, raw = TRUE)")

case <- function(right) {
  f <- suppressWarnings(coxph(as.formula(paste("Surv(time, status) ~", right)), d, x = TRUE,
                              iter.max = 0))
  # Each column is summed with weights sin(1), sin(2), ..., which a change in any row alters.
  digest <- function(x) I(unname(drop(sin(seq_len(nrow(x))) %*% x)))
  fresh <- if (!grepl("strata|cluster", right)) digest(suppressWarnings(model.matrix(f, data = new)))
  list(right = right, names = I(trimws(colnames(f$x))), fitted = digest(f$x), new = fresh,
       strata = length(unique(f$strata)))
}
json <- function(x, ...) jsonlite::toJSON(x, digits = 12, auto_unbox = TRUE, null = "null", ...)
writeLines(c(
  paste0('{"data": ', json(d, dataframe = "columns"), ","),
  paste0('"new": ', json(new, dataframe = "columns"), ', "cases": ['),
  paste(sapply(right_sides, function(right) json(case(right))), collapse = ",\n"), "]}"),
  "design.json")
