# Rscript coxnet_peer.R FOLDER THRESH
# Fits glmnet's lasso path to the arrays in FOLDER, and writes there the seconds and coefficients.
suppressPackageStartupMessages(library(glmnet))

arguments <- commandArgs(trailingOnly = TRUE)
read_array <- function(name) {
  path <- file.path(arguments[1], name)
  readBin(path, "double", file.size(path) / 8)
}
y <- survival::Surv(read_array("time"), read_array("event"))
x <- matrix(read_array("x"), nrow(y))
lambda <- read_array("lambdas")
seconds <- system.time(
  fit <- glmnet(x, y, family = "cox", lambda = lambda, thresh = as.numeric(arguments[2]), maxit = 1e7)
)[["elapsed"]]
writeBin(c(seconds, as.matrix(fit$beta)), file.path(arguments[1], "result"))
