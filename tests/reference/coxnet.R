# From the project's root: Rscript tests/reference/coxnet.R
suppressPackageStartupMessages(library(survival))

x <- model.matrix(~ karno + age + diagtime + celltype, veteran)[, -1]
# Breaking the ties makes the tie rule irrelevant.
y <- Surv(veteran$time + seq_len(nrow(x)) / 1000, veteran$status)
fold <- seq_len(nrow(x)) %% 4 + 1
options <- list(x, y, family = "cox", alpha = 0.6, thresh = 1e-20, maxit = 1e7)
path <- do.call(glmnet::glmnet, options)
cv <- do.call(glmnet::cv.glmnet, c(options, list(foldid = fold, lambda = path$lambda)))
result <- list(
  lambdas = path$lambda, coefs = t(as.matrix(path$beta)), explained = path$dev.ratio,
  cv_deviance = cv$cvm, best = cv$lambda.min
)
jsonlite::write_json(result, "tests/reference/coxnet.json", auto_unbox = TRUE, digits = 10)
