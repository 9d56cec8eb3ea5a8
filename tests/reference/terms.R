# Rscript tests/reference/terms.R > tests/reference/terms.json
# P-spline bases, inside and beyond their boundary knots, and their penalty matrices.
library(survival)
x <- c(-1, 0.5, 1, 2.2, 3.5, 7, 9.9, 10, 13)
options <- c(
  "df = 4", "df = 5", "df = 1.1", "df = 0", "theta = 0.3", "theta = 0.3, nterm = 4, degree = 2",
  "df = 3, nterm = 6, degree = 4"
)
one <- function(option) {
  basis <- eval(str2lang(sprintf("pspline(x, %s, Boundary.knots = c(1, 10))", option)))
  list(basis = matrix(basis, length(x)), penalty = attr(basis, "pparm"))
}
cat(jsonlite::toJSON(list(x = x, splines = sapply(options, one, simplify = FALSE)), digits = 12), "\n")
