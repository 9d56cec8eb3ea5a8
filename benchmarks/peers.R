# Rscript peers.R coxph|coxph.fit|frailty|pspline|zph|clogit|tt|survfit|survdiff|concordance FOLDER
# Fits the arrays in FOLDER (raw doubles), and writes there the seconds, coefficients and covariance.
# If FOLDER has counts (replicates by rows), it writes the seconds and each replicate's coefficients.
# frailty takes strata as its groups, and pspline smooths x's first column. Both write their theta first.
# zph times only the test, and writes its statistics. clogit takes strata as its sets.
# tt adds the product of x's first column and log time.
# The last three take x as the group or the score, and write the seconds and their own figures.
suppressPackageStartupMessages(library(survival))

arguments <- commandArgs(trailingOnly = TRUE)
read_array <- function(name) {
  path <- file.path(arguments[2], name)
  if (file.exists(path)) readBin(path, "double", file.size(path) / 8)
}
time <- read_array("time")
event <- read_array("event")
entry <- read_array("start")
stratum <- read_array("strata")
counts <- read_array("counts")
x <- read_array("x")
dim(x) <- c(length(time), length(x) / length(time))
colnames(x) <- paste0("x", seq_len(ncol(x)))

# Among a million continuous times, many lie close enough for R to tie them. That changes the model.
control <- coxph.control(timefix = FALSE)

figures <- function(fit) c(fit$coefficients, fit$var)

if (arguments[1] == "survfit") {
  frame <- data.frame(time, event, group = factor(x))
  run <- function() survfit(Surv(time, event) ~ group, frame, conf.type = "log-log", timefix = FALSE)
  figures <- function(fit) with(summary(fit, times = read_array("times")), rbind(surv, lower, upper))
} else if (arguments[1] == "survdiff") {
  frame <- data.frame(time, event, group = factor(x))
  run <- function() survdiff(Surv(time, event) ~ group, frame) # fails if given timefix
  figures <- function(test) test$chisq
} else if (arguments[1] == "concordance") {
  frame <- data.frame(time, event, score = x[, 1])
  run <- function() concordance(Surv(time, event) ~ score, frame, reverse = TRUE, timefix = FALSE)
  figures <- function(result) c(result$concordance, sqrt(result$var))
} else if (arguments[1] %in% c("frailty", "pspline")) {
  frame <- data.frame(x, time, event)
  frame$group <- stratum
  terms <- c(colnames(x), "frailty(group)")
  if (arguments[1] == "pspline") terms <- c("pspline(x1, df = 4)", colnames(x)[-1])
  formula <- reformulate(terms, quote(Surv(time, event)))
  run <- function() coxph(formula, frame, control = control)
  figures <- function(fit) {
    tried <- fit$history[[1]]$history # its own theta is the next guess, not the one fitted
    c(tried[nrow(tried), 1], fit$coefficients, fit$var)
  }
} else if (arguments[1] == "zph") {
  frame <- data.frame(x, time, event)
  formula <- reformulate(colnames(x), quote(Surv(time, event)))
  fitted <- coxph(formula, frame, control = control, x = TRUE) # so the test need not rebuild x
  run <- function() cox.zph(fitted)
  figures <- function(test) test$table[, "chisq"]
} else if (arguments[1] == "clogit") {
  frame <- data.frame(x, event, stratum)
  formula <- reformulate(c(colnames(x), "strata(stratum)"), quote(event))
  run <- function() clogit(formula, frame)
} else if (arguments[1] == "tt") {
  frame <- data.frame(x, time, event)
  formula <- reformulate(c(colnames(x), "tt(x1)"), quote(Surv(time, event)))
  run <- function() coxph(formula, frame, control = control, tt = function(x, t, ...) x * log(t))
} else if (arguments[1] == "coxph") {
  frame <- data.frame(x, time, event)
  frame$entry <- entry
  frame$stratum <- stratum
  formula <- reformulate(
    c(colnames(x), if (!is.null(stratum)) "strata(stratum)"),
    if (is.null(entry)) quote(Surv(time, event)) else quote(Surv(entry, time, event))
  )
  run <- function(data = frame) coxph(formula, data, ties = "efron", control = control)
} else {
  bare <- if (is.null(entry)) coxph.fit else agreg.fit
  run <- function() {
    y <- if (is.null(entry)) Surv(time, event) else Surv(entry, time, event)
    bare(
      x, y, strata = if (!is.null(stratum)) as.integer(stratum), offset = NULL, init = NULL,
      control = control, weights = NULL, method = "efron", rownames = NULL, resid = FALSE
    )
  }
}

if (is.null(counts)) {
  seconds <- system.time(fit <- run())[["elapsed"]]
  answer <- figures(fit)
} else {
  counts <- matrix(counts, ncol = length(time))
  refit <- function(count) run(frame[rep(seq_along(count), count), ])$coefficients
  invisible(run()) # the first call is slower, and would be scaled up with the rest
  seconds <- system.time(answer <- apply(counts, 1, refit))[["elapsed"]]
}
writeBin(as.double(c(seconds, answer)), file.path(arguments[2], "result"))
